package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"

	"graft/cmd/internal/control"
)

func (d *daemon) statuses(_ context.Context, _ *control.Session, ref *control.Ref) ([]control.Status, error) {
	var rows []control.Status
	for _, v := range d.allVolumes() {
		if ref == nil || *ref == v.ref() {
			rows = append(rows, d.status(v))
		}
	}
	// A daemon that runs only to answer is gone when its caller reads the pid.
	d.mu.Lock()
	stays := !d.Spawned || len(d.mounts) > 0
	d.mu.Unlock()
	if stays || slices.ContainsFunc(d.allVolumes(), (*volume).owesPush) {
		for i := range rows {
			rows[i].DaemonPID = os.Getpid()
		}
	}
	pastLast := func(s control.Status) string {
		if s.Fixed {
			return s.Mountpoint
		}
		return ""
	}
	slices.SortFunc(rows, func(a, b control.Status) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Volume.String(), b.Volume.String()), cmp.Compare(pastLast(a), pastLast(b)))
	})
	return rows, nil
}

func (d *daemon) status(v *volume) control.Status {
	s := v.Status()
	settings, m := v.state()
	row := control.Status{
		Volume:           v.ID(),
		Name:             v.Name(),
		Remote:           settings.Remote,
		State:            string(s.State),
		LocalLSN:         uint64(s.LocalLSN),
		RemoteLSN:        s.RemoteLSN,
		UnpushedCommits:  s.UnpushedCommits,
		UnpushedBytes:    s.UnpushedBytes,
		UncommittedBytes: s.UncommittedBytes,
		BehindCommits:    s.BehindCommits,
		SizeBytes:        s.Length,
		CachedBytes:      s.CachedBytes,
		FetchedBytes:     s.FetchedBytes,
		Sync:             settings.Sync,
		Fixed:            v.past != "",
		Hydrated:         s.Hydrated,
		Withheld:         s.Withheld.Reason != "",
		DefaultRemote:    settings.DefaultRemote,
		Warnings:         append([]string{}, s.Warnings...),
	}
	if s.LastError != nil {
		row.LastError = s.LastError.Error()
	}
	switch {
	case m != nil:
		row.Mountpoint, row.File, row.ReadOnly = m.path, m.fs.File(), m.readOnly
		if m.fs.Detached() {
			row.Warnings = append(row.Warnings, fmt.Sprintf("%s was unmounted or covered, so what is written there does not reach the volume: unmount it, and mount it again", m.path))
		}
	case settings.Mountpoint != "":
		row.Warnings = append(row.Warnings, fmt.Sprintf("its mount ended in a crash or under open files: `graft mount %s %s` brings it back", v.label(), settings.Mountpoint))
	}
	if settings.Superseded {
		row.Warnings = append(row.Warnings, fmt.Sprintf("its name now means another volume: `graft delete %s --yes` removes this one", v.ID()))
	}
	return row
}
