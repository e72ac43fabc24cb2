//go:build linux

package fusefs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/internal/sqlite"
)

// SQLite's journal, WAL and wal-index are scratch files: never synced, since
// the volume holds committed states only. Under passthrough the daemon does not
// see them written, so it looks at them whenever it has a say: at their fsync,
// truncation, unlink and release, before the database is changed or synced,
// before a push, pull or status, and on a tick. Under plain FUSE it does the same.

type scratchKind int

const (
	journalKind scratchKind = iota
	walKind
	shmKind
	scratchKinds
)

var suffixes = [scratchKinds]string{"-journal", "-wal", "-shm"}

func (m *Mount) scratchNamed(dirID uint64, name string) (scratchKind, bool) {
	if suffix, ok := strings.CutPrefix(name, m.opts.Name); ok && dirID == fuse.FUSE_ROOT_ID {
		for kind := range scratchKinds {
			if suffix == suffixes[kind] {
				return kind, true
			}
		}
	}
	return 0, false
}

func (m *Mount) scratchOfLocked(n *node) (scratchKind, bool) {
	if n.parent == nil {
		return 0, false
	}
	return m.scratchNamed(n.parent.id, n.name)
}

func (m *Mount) scratchName(kind scratchKind) string { return m.opts.Name + suffixes[kind] }

func (m *Mount) scratchNodeLocked(kind scratchKind) *node {
	return m.tree.root.children[m.scratchName(kind)]
}

// scratchInUse reports whether a program has the file open.
func (m *Mount) scratchInUse(kind scratchKind) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.scratchNodeLocked(kind)
	return m.anyHandleLocked(func(h *handle) bool { return h.node == n })
}

// usesScratchLocked reports whether the files of those names are SQLite's.
// For any other program they are side files like the rest.
func (m *Mount) usesScratchLocked() (bool, error) {
	if m.journal.live || m.wal.shown != nil {
		return true, nil
	}
	return m.isDatabaseLocked()
}

func (m *Mount) openScratchLocked() error {
	for kind := range scratchKinds {
		if err := m.watchLocked(kind); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (m *Mount) watchLocked(kind scratchKind) (err error) {
	if m.scratch[kind] != nil || m.single {
		return nil
	}
	path := filepath.Join(m.side, m.scratchName(kind))
	if m.scratch[kind], err = openFile(path, syscall.O_RDWR); errors.Is(err, syscall.EACCES) {
		m.scratch[kind], err = openFile(path, syscall.O_RDONLY)
	}
	return err
}

func (m *Mount) unwatchLocked(kind scratchKind) {
	if f := m.scratch[kind]; f != nil {
		_ = f.Close() // nothing in it is to last
		m.scratch[kind] = nil
	}
}

func (m *Mount) closeScratchLocked() {
	for kind := range scratchKinds {
		m.unwatchLocked(kind)
	}
}

// A depth says how far a look goes into the WAL.
type depth int

const (
	// glance takes the transactions that connections can see.
	glance depth = iota
	// syncing also takes the one whose writer is waiting for its fsync.
	syncing
	// final drops one that they cannot see, as it has no writer any more.
	final
)

func (m *Mount) lookLocked(d depth) error {
	if m.opts.ReadOnly {
		return nil
	}
	if err := m.lookAtJournalLocked(); err != nil {
		return err
	}
	return m.lookAtWALLocked(d)
}

func (m *Mount) createScratch(kind scratchKind, out *fuse.OpenOut, create func() error) error {
	m.txMu.Lock()
	defer m.txMu.Unlock()
	if err := create(); err != nil {
		return err
	}
	return m.scratchOpenedLocked(kind, out)
}

func (m *Mount) scratchOpened(kind scratchKind, out *fuse.OpenOut) {
	m.txMu.Lock()
	defer m.txMu.Unlock()
	if err := m.scratchOpenedLocked(kind, out); err != nil {
		m.log.Warn("cannot watch a file of SQLite's", "err", err)
	}
}

func (m *Mount) scratchOpenedLocked(kind scratchKind, out *fuse.OpenOut) error {
	if m.isEnded() {
		return errEnded
	}
	if kind == walKind {
		m.wal.parked, m.wal.vetted = false, sqlite.Cursor{}
		m.tickSoonLocked()
	}
	if kind == journalKind {
		m.mu.Lock()
		h := m.handles[out.Fh]
		m.mu.Unlock()
		if h != nil && h.writes {
			m.writer.become(int(h.pid))
		}
	}
	// A journal is hardly ever read, and the kernel's cache would split its
	// writes at every page. Another program's file of that name may be mapped.
	if kind == journalKind && out.BackingID == 0 {
		if ours, _ := m.usesScratchLocked(); ours {
			out.OpenFlags |= fuse.FOPEN_DIRECT_IO
		}
	}
	return m.watchLocked(kind)
}

// A WAL is worth warming after a pass of warmFrames, and up to warmBytes.
const (
	warmFrames = 256
	warmBytes  = 16 << 20
)

// warmWALLocked has the kernel read a WAL that is about to be written over.
// Without passthrough, a frame that spans two pages which it lacks costs a
// request for each.
func (m *Mount) warmWALLocked() {
	if m.noPassthrough.Load() && m.wal.cursor.Frames >= warmFrames && m.warmMu.TryLock() {
		go func() {
			defer m.warmMu.Unlock()
			_ = m.help(func(h *helper) error { return h.warm(m.File() + suffixes[walKind]) }) // it only saves time
		}()
	}
}

// lockScratch takes txMu for a request on a scratch file, and looks.
func (m *Mount) lockScratch(kind scratchKind, d depth) error {
	m.txMu.Lock()
	if m.isEnded() {
		return errEnded
	}
	if err := m.watchLocked(kind); err != nil {
		return err
	}
	return m.lookLocked(d)
}

// syncScratch reports whether the file is SQLite's, and so needs no sync itself.
func (m *Mount) syncScratch(kind scratchKind) (bool, error) {
	if kind == walKind {
		return m.syncWAL()
	}
	err := m.lockScratch(kind, glance)
	ours := false
	if err == nil {
		ours, err = m.usesScratchLocked()
	}
	owed := m.journal.takeOwed()
	m.unlockAndInvalidate()
	if err == nil && owed {
		if err = m.volume.Persist(); err == nil {
			err = m.awaitRemote()
		}
	}
	return ours || owed, err
}

func (m *Mount) truncateScratch(kind scratchKind, size int64) error {
	if kind == journalKind && size == 0 {
		return m.endJournal(false)
	}
	err := m.lockScratch(kind, glance)
	if err == nil {
		err = m.scratch[kind].Truncate(size)
	}
	if err == nil {
		err = m.lookLocked(glance)
	}
	m.unlockAndInvalidate()
	return err
}

func (m *Mount) unlinkScratch(kind scratchKind) error {
	if kind == journalKind {
		return m.endJournal(true)
	}
	err := m.lockScratch(kind, final)
	if err == nil && kind == walKind {
		err = m.endWALLocked(false)
	}
	if err == nil {
		// The last connection has gone, and what it did not publish is void.
		m.wal.closed = kind == shmKind && m.wal.shown != nil
		err = m.removeScratchLocked(kind)
	}
	m.unlockAndInvalidate()
	return err
}

func (m *Mount) removeScratchLocked(kind scratchKind) error {
	if err := m.remove(fuse.FUSE_ROOT_ID, m.scratchName(kind), syscall.Unlink); err != nil {
		return err
	}
	m.unwatchLocked(kind)
	return nil
}

func hasContent(path string) (bool, error) {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && info.Mode().IsRegular() && info.Size() > 0, err
}
