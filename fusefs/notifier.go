//go:build linux

package fusefs

import (
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/tracker"
	"graft/internal/pageset"
)

// The kernel waits for the reads and writes of the pages that it is told to
// drop, so these are called with neither txMu nor mu held, and never from a
// READ or WRITE.

// mostInvalidations is how many ranges are worth telling the kernel one by one.
const mostInvalidations = 1 << 14

// invalidate drops the file's attributes and those pages.
func (m *Mount) invalidate(pages *roaring.Bitmap) {
	if m.conn == nil {
		return
	}
	m.mu.Lock()
	id := m.file.id
	m.mu.Unlock()
	m.conn.DropAttributes(id)
	count := 0
	for first, end := range pageset.Runs(pages) {
		if count++; count == mostInvalidations {
			end = uint64(pages.Maximum()) + 1
		}
		m.conn.DropPages(id, int64(first)*graft.PageSize, int64(end-first)*graft.PageSize)
		if count == mostInvalidations {
			return
		}
	}
}

// refusalPatience is far longer than the kernel needs to drop one write's pages.
const refusalPatience = 100 * time.Millisecond

// dropRefused drops the bytes of a write that is about to fail. The kernel has put
// them in its cache already, and some versions leave them there. It is the one call
// that a WRITE may make. A page that the kernel keeps locked until the answer is
// dropped after that, before anyone can read it.
func (m *Mount) dropRefused(id uint64, offset, length int64) {
	dropped := make(chan struct{})
	go func() {
		defer close(dropped)
		m.conn.DropPages(id, offset, length)
	}()
	select {
	case <-dropped:
	case <-time.After(refusalPatience):
	}
}

// outdateWithdrawnWriteLocked has the whole file dropped once txMu is released.
// The kernel withdraws a killed program's WRITE if the daemon has not read it yet,
// but leaves its bytes in pages that are mapped. Which those are is unknown.
// Nothing may have the file open: a page that is dropped under a write can be
// read again before that write is done, and would then stay old.
func (m *Mount) outdateWithdrawnWriteLocked() {
	all := roaring.New()
	all.AddRange(0, pageset.Count(m.tracker.Length()))
	if m.stale != nil {
		all.Or(m.stale)
	}
	m.stale = all
}

// refreshLength makes the kernel ask for the file's length. Invalidation alone
// leaves the old one to an append whose open was already under way.
func (m *Mount) refreshLength() {
	if m.conn == nil {
		return
	}
	err := m.help(func(h *helper) error {
		_, err := h.stat(m.File())
		return err
	})
	if err != nil {
		m.log.Warn("cannot refresh the file's length", "err", err)
	}
}

// tellWatchers causes inotify's IN_MODIFY, as no notice to the kernel does. The
// kernel takes the file's length from the answer, so the caller holds switchMu.
func (m *Mount) tellWatchers() {
	if m.conn == nil {
		return
	}
	if err := m.help(func(h *helper) error { return h.touch(m.File()) }); err != nil {
		m.log.Debug("cannot tell watchers of a change", "err", err)
	}
}

func (m *Mount) invalidateName(name string) {
	if m.conn != nil {
		m.conn.DropName(fuse.FUSE_ROOT_ID, name)
	}
}

// invalidateScratch drops the scratch files that the tracker has changed.
func (m *Mount) invalidateScratch(effects tracker.Effects) {
	for _, kind := range tracker.SideKinds {
		if effects.Rewritten[kind] {
			m.invalidateScratchFile(kind)
		}
	}
}

func (m *Mount) invalidateScratchFile(kind tracker.Kind) {
	m.mu.Lock()
	n := m.scratchNodeLocked(kind)
	m.mu.Unlock()
	if n != nil {
		m.conn.DropPages(n.id, 0, 0)
	}
}
