package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

// uploadedSegments are the segments that failed attempts on the current base have
// uploaded, and that the next attempt need not upload again. Each has only
// unpushed pages, in the version of the newest commit.
//
// Nothing here keeps the remote's garbage collection from deleting them. The
// remote checks for that when they are committed, from the time in their receipts.
type uploadedSegments []remote.Segment

// without removes the segments that have any of the pages. A commit cannot use
// only a part of a segment.
func (u uploadedSegments) without(pages *roaring.Bitmap) uploadedSegments {
	return slices.DeleteFunc(u, func(s remote.Segment) bool { return s.Pages.Intersects(pages) })
}

// missing returns those of the pages that no segment has.
func (u uploadedSegments) missing(pages *roaring.Bitmap) *roaring.Bitmap {
	missing := pages.Clone()
	for _, s := range u {
		missing.AndNot(s.Pages)
	}
	return missing
}

// rememberUploaded keeps segments that were written from a view, except those
// with a page that has changed since.
func (p *pusher) rememberUploaded(written uploadedSegments, from *View) {
	p.local.mu.Lock()
	defer p.local.mu.Unlock()
	p.local.uploaded = append(p.local.uploaded, written.without(from.changed)...)
}

func (p *pusher) forgetUploaded() {
	p.local.mu.Lock()
	defer p.local.mu.Unlock()
	p.local.uploaded = nil
}

// mayBeDueToSegments reports whether a commit may have failed because of its segments.
func mayBeDueToSegments(ctx context.Context, err error) bool {
	if errors.Is(err, remote.ErrUploadAgain) {
		return true
	}
	return ctx.Err() == nil && !errors.Is(err, graft.ErrUnavailable) && !errors.Is(err, graft.ErrDenied)
}
