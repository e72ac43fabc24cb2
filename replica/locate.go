package replica

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/replica/internal/extent"
)

// A location says where one version of a page can be read. The zero value is a hole.
type location struct {
	memory []byte     // a buffered page of the open transaction
	local  extent.Run // a copy in a file, if Count is not zero
	// fetchable says that the remote has the page at snapshot. A local copy is preferred.
	fetchable bool
	snapshot  graft.Snapshot
	// newest says that this is the newest commit's version, which the page table may hold.
	newest bool
}

func (at location) isLocal() bool { return at.local.Count > 0 }

// A locator finds the version of a page that some reader should see. It is
// called with localState.mu held.
type locator func(page uint32) (location, error)

// locateNewestLocked is the locator of the newest commit.
func (l *localState) locateNewestLocked(page uint32) (location, error) {
	if l.unusable != nil || !l.present.Contains(page) {
		return location{}, l.unusable
	}
	r, found, err := l.table.Find(page)
	dirty := l.dirty.Contains(page)
	if err == nil && dirty && !found {
		err = fmt.Errorf("index %s is %w: it lacks the unpushed page %d", l.indexDir, graft.ErrDamaged, page)
	}
	return location{local: r, fetchable: !dirty, snapshot: l.base, newest: true}, err
}

// locateOpenLocked is the locator of the newest commit with the open transaction on top.
func (l *localState) locateOpenLocked(page uint32) (location, error) {
	if l.txn.written.Contains(page) {
		return location{memory: l.txn.buffered[page], local: l.txn.spilled.Find(page)}, nil
	}
	if l.txn.holes.Contains(page) {
		return location{}, nil
	}
	return l.locateNewestLocked(page)
}

// locatorOfSubset returns a locator of the newest commit that treats the pages
// outside the set as holes, so that reading a range does not fetch them.
func (l *localState) locatorOfSubset(pages *roaring.Bitmap) locator {
	return func(page uint32) (location, error) {
		if !pages.Contains(page) {
			return location{}, nil
		}
		return l.locateNewestLocked(page)
	}
}
