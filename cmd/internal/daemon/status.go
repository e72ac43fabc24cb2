package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"graft/cmd/internal/control"
	"graft/internal/token"
	"graft/replica"
)

func (d *daemon) statuses(_ context.Context, _ *control.Session, ref *control.Ref) ([]control.Status, error) {
	var rows []control.Status
	for _, v := range d.volumes.all() {
		if ref == nil || *ref == v.ref() {
			rows = append(rows, v.status())
		}
	}
	// A daemon that was spawned only for this request reports no pid, because it
	// will have exited by the time anyone could use that.
	if !d.Spawned || d.mounts.count() > 0 || d.volumes.anyPushPending() {
		for i := range rows {
			rows[i].DaemonPID = os.Getpid()
		}
	}
	// A volume's ordinary copy sorts before its fixed mounts.
	fixedMountpoint := func(s control.Status) string {
		if s.Fixed {
			return s.Mountpoint
		}
		return ""
	}
	slices.SortFunc(rows, func(a, b control.Status) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Volume.String(), b.Volume.String()), cmp.Compare(fixedMountpoint(a), fixedMountpoint(b)))
	})
	return rows, nil
}

// unpushedAge returns the age of the oldest unpushed commit. It is zero only if
// there is none.
func unpushedAge(s replica.Status) time.Duration {
	if s.UnpushedSince.IsZero() {
		return 0
	}
	return max(time.Since(s.UnpushedSince).Round(time.Millisecond), time.Millisecond)
}

func (v *volume) status() control.Status {
	s := v.replica.Status()
	settings, m := v.settingsAndMount()
	row := control.Status{
		Volume:           v.id(),
		Name:             v.replica.Name(),
		Remote:           settings.Remote,
		State:            string(s.State),
		LocalLSN:         uint64(s.LocalLSN),
		RemoteLSN:        s.RemoteLSN,
		UnpushedCommits:  s.UnpushedCommits,
		UnpushedBytes:    s.UnpushedBytes,
		UnpushedSeconds:  unpushedAge(s).Seconds(),
		UncommittedBytes: s.UncommittedBytes,
		BehindCommits:    s.BehindCommits,
		SizeBytes:        s.Length,
		CachedBytes:      s.CachedBytes,
		FetchedBytes:     s.FetchedBytes,
		Sync:             settings.Sync,
		Fixed:            v.isFixed(),
		Hydrated:         s.Hydrated,
		Withheld:         s.Withheld.Reason != "",
		Mergeable:        v.mergeable(s),
		DefaultRemote:    settings.DefaultRemote,
		Warnings:         append([]string{}, s.Warnings...),
	}
	if grant, ok := token.Peek(settings.Credentials.Token); ok {
		row.TokenExpires = grant.Expires.UTC().Format(time.RFC3339)
		if m != nil && s.State != replica.Rejected && time.Now().After(grant.Expires) {
			row.Warnings = append(row.Warnings, fmt.Sprintf("its token expired at %s: run `graft push %s` with a new one", row.TokenExpires, v.label()))
		}
	}
	if s.LastError != nil {
		row.LastError = s.LastError.Error()
	}
	switch {
	case m != nil:
		row.Mountpoint = m.path
		row.File = m.fs.File()
		row.ReadOnly = m.readOnly
		if m.fs.Detached() {
			row.Warnings = append(row.Warnings, fmt.Sprintf("%s was unmounted or covered, so what is written there does not reach the volume: unmount it, and mount it again", m.path))
		}
	case settings.Mountpoint != "":
		row.Warnings = append(row.Warnings, fmt.Sprintf("its mount ended in a crash or under open files: `graft mount %s %s` brings it back", v.label(), settings.Mountpoint))
	}
	if settings.Unconfirmed {
		row.Warnings = append(row.Warnings, unconfirmedWarning(v))
		if s.State == replica.Synced || s.State == replica.Behind {
			row.State = string(replica.Offline)
		}
	}
	if settings.Superseded {
		row.Warnings = append(row.Warnings, fmt.Sprintf("its name now means another volume: `graft delete %s --yes` removes this one", v.id()))
	}
	return row
}
