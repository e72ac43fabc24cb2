//go:build linux

package fusefs

import (
	"cmp"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
)

// The side files with the names of SQLite's journal, WAL and wal-index are scratch
// files. The tracker is told of all that happens to them but reads and writes,
// which under passthrough the daemon does not see.

func (m *Mount) scratchNamed(dirID uint64, name string) (tracker.Kind, bool) {
	if suffix, ok := strings.CutPrefix(name, m.opts.Name); ok && dirID == fuse.FUSE_ROOT_ID {
		for _, kind := range tracker.SideKinds {
			if suffix == kind.Suffix() {
				return kind, true
			}
		}
	}
	return 0, false
}

func (m *Mount) scratchOfLocked(n *node) (tracker.Kind, bool) {
	if n.parent == nil {
		return 0, false
	}
	return m.scratchNamed(n.parent.id, n.name)
}

func (m *Mount) scratchName(kind tracker.Kind) string { return m.opts.Name + kind.Suffix() }

func (m *Mount) scratchNodeLocked(kind tracker.Kind) *node {
	return m.tree.root.children[m.scratchName(kind)]
}

// openScratch tells the tracker of the handle that open makes.
func (m *Mount) openScratch(c fusedev.Caller, kind tracker.Kind, h *handle, out *fuse.OpenOut, open func() error) error {
	if err := m.awaitTurn(c, c.Dismiss); err != nil {
		return err
	}
	if kind == tracker.WAL {
		if err := m.checkWALOpener(h); err != nil {
			return err
		}
	}
	return m.withTracker(func() error {
		if err := open(); err != nil {
			return err
		}
		// It may have been renamed since the request came.
		if t, err := m.target(h.node.id); err != nil || !t.isScratch || t.scratch != kind {
			return nil //nolint:nilerr // the handle is that of an ordinary side file
		}
		tracked, err := m.tracker.Open(kind, h.access)
		if err != nil {
			m.dropHandle(out.Fh)
			return err
		}
		h.tracked.Store(tracked)
		if !tracked.Connection() || kind == tracker.Journal {
			out.OpenFlags &^= fuse.FOPEN_NOFLUSH
		} else if kind == tracker.WAL {
			m.sawWAL()
		}
		// A journal is hardly ever read, and the kernel's cache would split its
		// writes at every page. Another program's file of that name may be mapped.
		if kind == tracker.Journal && out.BackingID == 0 && m.tracker.SawDatabase() {
			out.OpenFlags |= fuse.FOPEN_DIRECT_IO
		}
		return nil
	})
}

// A WAL is worth warming after a pass of warmFrames, and up to warmBytes.
const (
	warmFrames = 256
	warmBytes  = 16 << 20
)

// warmWAL has the kernel read a WAL that is about to be written over. Without
// passthrough, a frame that spans two pages which it lacks costs a request for each.
func (m *Mount) warmWAL(frames uint32) {
	if frames >= warmFrames && m.noPassthrough.Load() && m.visitMu.TryLock() {
		go func() {
			defer m.visitMu.Unlock()
			_ = m.help(func(h *helper) error { return h.warm(m.File() + tracker.WAL.Suffix()) }) // it only saves time
		}()
	}
}

func (m *Mount) truncateScratch(c fusedev.Caller, kind tracker.Kind, h *handle, size int64) error {
	if err := m.awaitTurn(c, c.Dismiss); err != nil {
		return err
	}
	var ack tracker.Ack
	err := m.withTracker(func() (err error) {
		ack, err = m.tracker.TruncateSide(kind, h.trackedHandle(), size)
		return err
	})
	if err == nil {
		err = m.acknowledge(c, ack)
	}
	if err != nil {
		m.invalidateScratchFile(kind) // it may have its new length all the same
	}
	return err
}

func (m *Mount) unlinkScratch(c fusedev.Caller, kind tracker.Kind, thread uint32) error {
	if err := m.awaitTurn(c, c.Dismiss); err != nil {
		return err
	}
	if err := m.checkUnlinker(thread); err != nil {
		return err
	}
	if err := m.prepareUnlink(kind); err != nil {
		return err
	}
	name := m.scratchName(kind)
	var ack tracker.Ack
	var removed chan error
	err := m.withTracker(func() (err error) {
		if ack, err = m.tracker.Unlink(kind); err != nil {
			return err
		}
		if ack == tracker.Done {
			return m.remove(fuse.FUSE_ROOT_ID, name, 0)
		}
		// The file goes in the time that the disk takes for the commit. Nobody can
		// open it meanwhile: it has no node, and the kernel has locked the directory.
		m.mu.Lock()
		m.tree.unlink(m.scratchNodeLocked(kind))
		m.mu.Unlock()
		removed = make(chan error, 1)
		go func() { removed <- m.side.unlink(name, 0) }()
		return nil
	})
	if removed == nil {
		return err
	}
	ackErr := m.acknowledge(c, ack)
	if err := cmp.Or(<-removed, ackErr); err != nil {
		go m.invalidateName(name) // the kernel keeps the name of a failed unlink
		return err
	}
	return nil
}

// prepareUnlink gathers what the tracker cannot know about who is unlinking.
func (m *Mount) prepareUnlink(kind tracker.Kind) error {
	if kind == tracker.Journal {
		m.awaitVerdict()
		return nil
	}
	// Only the last connection may unlink these, and it holds an exclusive lock. It
	// has its wal-index open still, so that is checked only where a connection that
	// has outlived an earlier mount may take itself for the last.
	m.mu.Lock()
	n := m.scratchNodeLocked(kind)
	inUse := m.anyHandleLocked(func(h *handle) bool { return h.node == n && !h.released && h.access == tracker.ReadWrite })
	suspect := inUse && (kind == tracker.WAL || m.memo.Outlived)
	m.mu.Unlock()
	if suspect && m.lockLevel() == sqlite.Shared {
		return syscall.EBUSY
	}
	return nil
}

// awaitVerdict gives a dying writer, or a child that has inherited its files,
// the time to close them. SQLite's lock tells whether the writer lives.
func (m *Mount) awaitVerdict() {
	doubt := func() (d tracker.Doubt) {
		_ = m.withTracker(func() error { // with no mount there is no doubt
			d = m.tracker.Doubt()
			return nil
		})
		return d
	}
	foundLocked := func() bool {
		if m.lockLevel() != sqlite.Exclusive {
			return false
		}
		return m.withTracker(func() error {
			m.tracker.FoundLocked()
			return nil
		}) == nil
	}
	settled := awaitBriefly(func() bool {
		d := doubt()
		return d == tracker.NoDoubt || d == tracker.WriterGone && foundLocked()
	})
	if !settled {
		foundLocked()
	}
}

// lockLevel returns the strongest of SQLite's locks on the database that can be
// found. No lock of the mount may be held.
func (m *Mount) lockLevel() sqlite.LockLevel {
	m.mu.Lock()
	// Looking a name up would wait for an unlink that asks. The kernel keeps that of an open file.
	known := (m.single || m.file.parent != nil) && m.anyHandleLocked(func(h *handle) bool { return h.node == m.file && !h.released })
	m.mu.Unlock()
	level := sqlite.Unlocked
	if !known {
		return level
	}
	err := m.help(func(h *helper) (err error) {
		level, err = h.lockLevel(m.File())
		return err
	})
	if err != nil {
		m.log.Debug("cannot look at SQLite's locks", "err", err)
	}
	return level
}

// evict takes a name from the kernel whose file the daemon has removed by itself.
func (m *Mount) evict(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := m.tree.root.children[name]; n != nil {
		m.tree.unlink(n)
		n.evicted = true
		go m.invalidateName(name) // the request at hand may hold the directory's lock
	}
}
