//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/describe"
	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// A switcher applies a replica.Switch: a pull, or another change of content that
// comes from the remote. No program may be in a transaction meanwhile. There are
// three ways to ensure that:
//
//   - Nothing is open, and the file table's gate keeps it so.
//   - The file is a SQLite database, and the helper holds SQLite's own locks.
//   - For a reset only, the programs are cut off, and the name gets a new inode.
type switcher struct {
	layout    layout
	side      *sidedir.Dir
	journals  *journals.Files
	state     *mountstate.Store
	files     *fileTable
	committer *committer
	tracker   *tracker.Tracker // see fileSystem.tracker
	notifier  *notifier
	helper    *helper.Client

	// blocked says why the last pull did not apply, or is nil. The status reads it,
	// and must not wait for mu.
	blocked atomic.Pointer[string]

	// mu guards lockWait. It is held for a whole switch, which may wait for the remote,
	// and by an unmount, so that the two never overlap. No request needs it.
	mu       sync.Mutex
	lockWait lockWaitPolicy
}

// betweenSwitches runs f while no switch is under way.
func (w *switcher) betweenSwitches(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// blockedReason returns why the last pull did not apply, or "". It never blocks.
func (w *switcher) blockedReason() string {
	if reason := w.blocked.Load(); reason != nil && !w.files.hasEnded() {
		return *reason
	}
	return ""
}

// apply makes the switch, or fails with replica.ErrBlocked if programs are in the way.
func (w *switcher) apply(s *replica.Switch) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.files.hasEnded() {
		return fmt.Errorf("%w: the volume was unmounted", replica.ErrBlocked)
	}
	err := w.applyLocked(s)
	if errors.Is(err, replica.ErrBlocked) && s.Kind == replica.Pull {
		w.blocked.Store(new(err.Error()))
	} else {
		w.blocked.Store(nil)
	}
	w.committer.cleanCacheAfter(func() {})
	if err == nil {
		w.notifier.tellWatchers()
	}
	return err
}

func (w *switcher) applyLocked(s *replica.Switch) error {
	if s.Kind != replica.Reset {
		if err := w.checkNoUntrackedJournal(); err != nil {
			return err
		}
		if err := w.checkNoDotfileLock(); err != nil {
			return err
		}
	}
	if s.Kind != replica.Pull {
		waitBriefly(func() bool { return !w.files.inUse() }) // a program may have just exited
	}
	isDatabase := false
	if s.Kind == replica.Merge || !w.layout.singleFile && w.files.inUse() {
		var err error
		isDatabase, err = w.involvesDatabase(s)
		if err != nil {
			return err
		}
	}
	switch {
	case s.Kind == replica.Merge && (isDatabase || w.state.Get().Journaled):
		return fmt.Errorf("%w: the volume holds a SQLite database, whose pages depend on each other; use --fork or --reset", replica.ErrUnmergeable)
	case s.Refusal != nil:
		return s.Refusal
	case s.Kind == replica.Reset && (!w.layout.singleFile || !w.files.inUse()):
		if err := s.Save(); err != nil {
			return err
		}
	}
	switch {
	case w.files.closeGateIfIdle():
		defer w.files.openGate()
		return w.changeContent(s, tracker.NotOpen)
	case isDatabase:
		return w.applyToDatabaseLocked(s)
	case s.Kind == replica.Reset && !w.layout.singleFile:
		return w.applyOnNewInode(s)
	}
	return fmt.Errorf("%w by %s, which has a file of the mount open", replica.ErrBlocked, w.describeOpeners())
}

func (w *switcher) describeOpeners() string { return describe.Processes(w.files.openers()) }

func (w *switcher) checkNoUntrackedJournal() error {
	suffixes, err := w.journals.Untracked()
	if err != nil || len(suffixes) == 0 {
		return err
	}
	return fmt.Errorf("%w by %s%s, which holds a transaction that the volume lacks; open and close the database, or run `graft resolve`",
		replica.ErrBlocked, w.layout.filePath(), suffixes[0])
}

// checkNoDotfileLock looks for the directory that SQLite's unix-dotfile VFS creates
// in place of a lock.
func (w *switcher) checkNoDotfileLock() error {
	if w.layout.singleFile || !w.files.inUse() {
		return nil
	}
	if stat, err := w.side.Lstat(w.layout.name + ".lock"); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		return nil //nolint:nilerr // there is no such lock
	}
	return fmt.Errorf("%w by the lock %s.lock of %s", replica.ErrBlocked, w.layout.filePath(), w.describeOpeners())
}

// involvesDatabase reports whether the new content is a SQLite database. Open
// connections can follow a switch only to another database: in an empty file, they
// would go on writing pages that belong to the old one. For a merge, it also counts
// if the present content is a database.
func (w *switcher) involvesDatabase(s *replica.Switch) (bool, error) {
	page, err := s.FirstPage()
	_, hasHeader := sqlite.ParseHeader(page)
	willBe := hasHeader && err == nil
	if willBe || s.Kind != replica.Merge {
		return willBe, err
	}
	isNow, nowErr := w.tracker.IsDatabase()
	if isNow {
		return true, nil
	}
	return false, errors.Join(nowErr, err)
}

// changeContent applies the switch, and has the kernel drop what it changed. The
// caller keeps programs out, in the way that exclusion names.
func (w *switcher) changeContent(s *replica.Switch, exclusion tracker.Exclusion) error {
	w.committer.finishAcrossDatabases()
	oldLength := w.tracker.Length()
	apply := func() (*roaring.Bitmap, error) {
		changed, err := s.Apply()
		if err == nil {
			w.state.Touch()
		}
		return changed, err
	}
	err := w.committer.run(func() error {
		return w.tracker.Pull(tracker.PullOptions{Exclusion: exclusion, Reset: s.Kind == replica.Reset, Apply: apply})
	})
	if s.Kind == replica.Reset && !w.layout.singleFile {
		w.notifier.dropName(w.layout.name + journals.DuckDBSuffix) // the reset may have moved it to the fork
	}
	if w.tracker.Length() != oldLength {
		w.notifier.refreshLength()
	}
	switch {
	case errors.Is(err, tracker.ErrBusy):
		return fmt.Errorf("%w by %s: %w", replica.ErrBlocked, w.describeOpeners(), err)
	case errors.Is(err, tracker.ErrWithheld):
		return fmt.Errorf("%w: %w", replica.ErrBlocked, err)
	}
	return err
}

// applyOnNewInode applies a reset under programs that cannot be told of a change.
// They keep the old inode, which fails from now on, and the name gets a new one.
func (w *switcher) applyOnNewInode(s *replica.Switch) error {
	w.notifier.flushMappings()
	var oldID uint64
	if err := w.committer.withLock(func() { oldID = w.files.closeGateOnNewNode() }); err != nil {
		return err
	}
	defer w.files.openGate()
	w.notifier.dropName(w.layout.name)
	w.notifier.dropFile(oldID)
	return w.changeContent(s, tracker.NotOpen)
}
