package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

// landed are the segments that attempts on the base have uploaded, and that the
// next one need not send. Each has only unpushed pages, as they are in the
// newest commit. The volume's mu guards them.
//
// Nothing here keeps a collection from deleting them. The remote judges that
// when they are committed, by the time in their receipts.
type landed []remote.Segment

// without drops the segments that have any of the pages. A commit takes a
// segment whole or not at all.
func (l landed) without(pages *roaring.Bitmap) landed {
	return slices.DeleteFunc(l, func(s remote.Segment) bool { return s.Pages.Intersects(pages) })
}

// missing returns those of the pages that no segment has.
func (l landed) missing(pages *roaring.Bitmap) *roaring.Bitmap {
	missing := pages.Clone()
	for _, s := range l {
		missing.AndNot(s.Pages)
	}
	return missing
}

// keepLanded takes over segments that were written from a view, save those whose
// pages have changed since.
func (v *Volume) keepLanded(written landed, from *View) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.landed = append(v.landed, written.without(from.changed)...)
}

func (v *Volume) dropLanded() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.landed = nil
}

// blamesSegments reports whether a commit's error may be due to its segments.
func blamesSegments(ctx context.Context, err error) bool {
	return errors.Is(err, remote.ErrUploadAgain) || ctx.Err() == nil && !isAny(err, graft.ErrUnavailable, graft.ErrDenied)
}
