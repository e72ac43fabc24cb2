//go:build linux

package fusefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"graft"
	"graft/fusefs/internal/mountpoint"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// firstPageTimeout is how long MayMerge waits for the volume's first page.
const firstPageTimeout = 300 * time.Millisecond

// WhileUnmounted lets work change the content of a volume that is not mounted. It
// sets up a mount without the kernel, so that the last mount's journals are treated
// as a real mount would treat them.
func WhileUnmounted(volume *replica.Volume, log *slog.Logger, work func() error) error {
	if err := volume.Err(); err != nil {
		return err
	}
	last, err := mountstate.Load(stateDir(volume), defaultName)
	if err != nil {
		return err
	}
	singleFile := last.Beside != ""
	if mount, hidden := mountpoint.OwnMountOver(filepath.Dir(last.Beside)); singleFile && hidden {
		return fmt.Errorf("%w: the journals of its last mount, at %s, are hidden by the mount at %s", replica.ErrBlocked, last.Beside, mount)
	}
	m, err := assemble(volume, Options{Path: last.Beside, Name: last.Name, Logger: log}, singleFile)
	if err != nil {
		return err
	}
	volume.SetHost(m.host)
	err = work()
	m.end()
	volume.SetHost(UnmountedHost(volume))
	return errors.Join(err, m.endErr)
}

// MayMerge reports whether the volume is known to hold no SQLite database. It
// reports false if the first page is slow to fetch.
func MayMerge(volume *replica.Volume) bool {
	if last, err := mountstate.Load(stateDir(volume), defaultName); err != nil || last.Journaled {
		return false
	}
	answer := make(chan bool, 1)
	go func() {
		page := make([]byte, graft.PageSize)
		n, err := volume.ReadAt(page, 0)
		_, isDatabase := sqlite.ParseHeader(page)
		answer <- !isDatabase && (n > 0 || err == nil)
	}()
	select {
	case mayMerge := <-answer:
		return mayMerge
	case <-time.After(firstPageTimeout):
		return false
	}
}

// UnmountedHost returns the host of a volume that this daemon has not mounted yet. That
// host reports what the last mount has left on disk, and applies no pull.
func UnmountedHost(volume *replica.Volume) replica.Host {
	return unmountedHost{volume, sync.OnceValue(func() *sidedb.Set {
		dir := stateDir(volume)
		last, _ := mountstate.Load(dir, defaultName) // if there is no list, the set searches
		return sidedb.New(dir.SidePath(), last.Databases, slog.New(slog.DiscardHandler))
	})}
}

type unmountedHost struct {
	volume    *replica.Volume
	databases func() *sidedb.Set
}

func (unmountedHost) CommitFinished() error { return nil }

func (unmountedHost) Switch(context.Context, *replica.Switch) error {
	return fmt.Errorf("%w: the volume is not mounted", replica.ErrBlocked)
}

func (unmountedHost) MoveJournals(func() (*replica.Volume, error)) error { return nil }

func (u unmountedHost) Warnings() []string {
	databases := u.databases()
	return append(databases.Warnings(databases.Current()), asideWarnings(stateDir(u.volume))...)
}

func (u unmountedHost) Withheld() replica.Withheld { return withheldOnDisk(u.volume) }

// withheldOnDisk returns what the last mount has left on disk without committing it.
// If a file cannot be read, it assumes the worst.
func withheldOnDisk(volume *replica.Volume) replica.Withheld {
	dir := stateDir(volume)
	last, err := mountstate.Load(dir, defaultName)
	if dir.HasDraft() {
		return replica.Withheld{
			Reason: "its last mount held back changes, which are on this disk but not committed: mount it, and `graft status` says what they need",
			Writes: last.WithheldWrites || err != nil,
		}
	}
	if found, err := hasUncommittedWAL(volume, last); found || err != nil {
		return replica.Withheld{Reason: "its last mount left a WAL with transactions that are on this disk but not committed: mount it", Writes: true}
	}
	return replica.Withheld{}
}

// hasUncommittedWAL reports whether the last mount's WAL has transactions that the volume lacks.
func hasUncommittedWAL(volume *replica.Volume, last mountstate.State) (bool, error) {
	if !last.Found {
		return false, nil
	}
	side, err := sidedir.Open(stateDir(volume).SidePath())
	if err != nil {
		return false, err
	}
	defer side.Close()
	wal, err := side.Open(last.Name+tracker.WAL.Suffix(), os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer wal.Close()
	return tracker.HasUncommittedWAL(wal, volume.Note(), last.Rebooted())
}
