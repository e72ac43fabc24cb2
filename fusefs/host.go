//go:build linux

package fusefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"

	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// withheld is what the tracker said after the last event.
type withheld struct {
	cause  tracker.Cause
	writes bool
}

func (m *Mount) withheldCause() tracker.Cause {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.withheld.cause
}

func (h host) Withheld() replica.Withheld {
	h.mu.Lock()
	ended := h.ended
	w := h.withheld
	unseen := h.unseen.inUse || h.unseen.left
	h.mu.Unlock()
	if ended {
		return unmounted{volume: h.volume}.Withheld()
	}
	file := h.File()
	var reason string
	switch {
	case w.cause == tracker.UnfinishedWrites:
		reason = fmt.Sprintf("%s may hold half a transaction, so nothing is committed: it was closed with writes that were never synced. "+
			"If SQLite's journal lies outside the mount, open the database where its writer did. "+
			"Otherwise replace the file, or if it is sound, run `sync %[1]s`", file)
	case w.cause == tracker.FailedCommit:
		reason = "the volume may have a transaction whose COMMIT failed or was killed, which " + file + " lacks: the next commit or the last close settles that"
	case w.cause != tracker.NoCause:
		kind := tracker.Journal
		if w.cause == tracker.UnappliedWAL {
			kind = tracker.WAL
		}
		reason = fmt.Sprintf("%s%s does not continue the last commit, so nothing is committed: "+
			"close the database and open it with SQLite, which applies that file, or delete it", file, kind.Suffix())
	case unseen:
		reason = file + " was opened in WAL mode with a WAL that is not in the mount, so its transactions replicate only at checkpoints: " +
			"give the program the whole directory, not the file alone"
	}
	return replica.Withheld{Reason: reason, Writes: w.writes}
}

// Unmounted returns the host of a volume that this daemon has not mounted yet.
func Unmounted(volume *replica.Volume) replica.Host {
	return unmounted{volume, sync.OnceValue(func() *strays {
		last, _ := loadMemo(volume, defaultName) // without it, they are searched for
		return findStrays(volume, last, slog.New(slog.DiscardHandler))
	})}
}

type unmounted struct {
	volume *replica.Volume
	strays func() *strays
}

func (unmounted) Look() error { return nil }

func (unmounted) Switch(context.Context, *replica.Switch) error {
	return fmt.Errorf("%w: the volume is not mounted", replica.ErrHeld)
}

func (unmounted) MoveJournals(func() (*replica.Volume, error)) error { return nil }

func (u unmounted) Warnings() []string {
	return append(strayWarnings(u.volume, u.strays().current()), asideWarnings(u.volume)...)
}

func (u unmounted) Withheld() replica.Withheld {
	last, err := loadMemo(u.volume, defaultName)
	if hasDraft(u.volume) {
		return replica.Withheld{
			Reason: "its last mount held back changes, which are on this disk but not committed: mount it, and `graft status` says what they need",
			Writes: last.WithheldWrites || err != nil,
		}
	}
	if tail, err := u.hasTail(last); tail || err != nil {
		return replica.Withheld{Reason: "its last mount left a WAL with transactions that are on this disk but not committed: mount it", Writes: true}
	}
	return replica.Withheld{}
}

// hasTail reports whether the last mount's WAL has transactions that the volume lacks.
func (u unmounted) hasTail(last memo) (bool, error) {
	if !last.found {
		return false, nil
	}
	side, err := openSideDir(sidePath(u.volume))
	if err != nil {
		return false, err
	}
	defer side.close()
	wal, err := side.open(last.Name+tracker.WAL.Suffix(), os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer wal.Close()
	return tracker.HasTail(wal, u.volume.Note(), last.Boot != bootID())
}
