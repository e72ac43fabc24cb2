//go:build linux

package fusefs

import (
	"log/slog"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/helper"
	"graft/internal/pageset"
)

const (
	// maxRangeNotifications is how many ranges of pages are worth a notification each. The last
	// notification covers all that remain.
	maxRangeNotifications = 1 << 14
	// refusedWriteTimeout is far longer than the kernel needs to drop one write's pages.
	refusedWriteTimeout = 100 * time.Millisecond
)

// kernelCache is the part of fusedev.Conn that reaches the kernel's caches.
type kernelCache interface {
	DropAttributes(inode uint64)
	DropPages(inode uint64, offset, length int64)
	DropName(dir uint64, name string)
	Cached(inode uint64, size uint32) []byte
}

// A notifier tells the kernel of changes that no request has made.
//
// Before the kernel drops a page, it waits for the reads and writes of that page
// that are under way. So callers must hold neither the committer's mutex nor the
// file table's, and must not be serving a READ or WRITE of the same file.
type notifier struct {
	// kernel is set before the first request. It stays nil in WhileUnmounted, where
	// there is nobody to tell.
	kernel kernelCache
	layout layout
	helper *helper.Client
	log    *slog.Logger
}

// dropPages drops a node's attributes and the given pages.
func (n *notifier) dropPages(id uint64, pages *roaring.Bitmap) {
	if n.kernel == nil {
		return
	}
	n.kernel.DropAttributes(id)
	notifications := 0
	for first, end := range pageset.Runs(pages) {
		notifications++
		if notifications == maxRangeNotifications {
			end = uint64(pages.Maximum()) + 1
		}
		n.kernel.DropPages(id, int64(first)*graft.PageSize, int64(end-first)*graft.PageSize)
		if notifications == maxRangeNotifications {
			return
		}
	}
}

// dropFile drops a node's attributes and all of its pages.
func (n *notifier) dropFile(id uint64) { n.kernel.DropPages(id, 0, 0) }

func (n *notifier) dropAttributes(id uint64) { n.kernel.DropAttributes(id) }

// dropName makes the kernel look up a name of the root directory again. It waits for
// requests that are changing that directory.
func (n *notifier) dropName(name string) {
	if n.kernel != nil {
		n.kernel.DropName(fuse.FUSE_ROOT_ID, name)
	}
}

// dropRefusedWrite drops the bytes of a write that is about to fail. The kernel has
// already copied them into its cache, and some versions keep them there.
//
// This is the only notification that a WRITE may send, and the timeout makes that safe. If
// the kernel keeps a page locked until the WRITE is answered, the notification goes on in
// the background, and drops the page before anyone can read it.
func (n *notifier) dropRefusedWrite(id uint64, offset, length int64) {
	dropped := make(chan struct{})
	go func() {
		defer close(dropped)
		n.kernel.DropPages(id, offset, length)
	}()
	select {
	case <-dropped:
	case <-time.After(refusedWriteTimeout):
	}
}

// cachedStart returns up to size bytes from the start of the kernel's copy of a file.
// It waits for no request, so it may be called under the committer's mutex.
func (n *notifier) cachedStart(id uint64, size int) []byte { return n.kernel.Cached(id, uint32(size)) }

// refreshLength makes the kernel ask for the length of the volume's file. Dropping
// the attributes is not enough: an append whose open was already under way would
// still use the old length.
func (n *notifier) refreshLength() {
	if n.kernel == nil {
		return
	}
	if _, err := n.helper.Stat(n.layout.filePath()); err != nil {
		n.log.Warn("cannot refresh the file's length", "err", err)
	}
}

// tellWatchers causes an IN_MODIFY event of inotify, which no FUSE notification does. The
// kernel takes the file's length from the answer to the helper's request, so no
// switch may change the length meanwhile.
func (n *notifier) tellWatchers() {
	if n.kernel == nil {
		return
	}
	if err := n.helper.Touch(n.layout.filePath()); err != nil {
		n.log.Debug("cannot tell watchers of a change", "err", err)
	}
}

// flushMappings makes the kernel write back what programs have stored through
// shared mappings of the volume's file.
func (n *notifier) flushMappings() {
	if err := n.helper.Sync(n.layout.filePath()); err != nil {
		n.log.Warn("cannot flush mappings", "err", err)
	}
}
