package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

type importer struct {
	remote remote.Remote
	base   graft.Snapshot
	// had are the pages that hold data in base.
	had  *roaring.Bitmap
	keep func(context.Context, []remote.Page)

	// mu guards the fields below.
	mu sync.Mutex
	// has are the pages that hold data in the file, and written those that were uploaded.
	has, written *roaring.Bitmap
	segments     []uploadedSegment
	firstPage    []byte
}

// Import returns the change that gives base's volume the source's content, and
// how many pages it changes. Only the pages that differ are uploaded, at the price
// of downloading those that may not. All that hold data are lent to keep, in
// calls that may overlap.
func Import(ctx context.Context, r remote.Remote, base graft.Snapshot, client remote.ClientID, src *Source,
	keep func(context.Context, []remote.Page), progress remote.Progress,
) (c Change, changed uint64, err error) {
	im := &importer{remote: r, base: base, keep: keep, has: roaring.New(), written: roaring.New(), firstPage: make([]byte, graft.PageSize)}
	if im.had, err = dataPages(ctx, r, base); err != nil {
		return c, 0, err
	}
	uploads, uploadCtx := errgroup.WithContext(ctx)
	uploads.SetLimit(inFlight)
	length, readErr := src.read(uploadCtx, progress, func(b *batch) {
		uploads.Go(func() error { return im.upload(uploadCtx, b) })
	})
	if err := cmp.Or(uploads.Wait(), readErr); err != nil {
		return c, 0, err
	}
	if err := src.checkStill(); err != nil {
		return c, 0, err
	}
	gone := roaring.AndNot(im.had, im.has)
	c = Change{Base: base, ID: graft.NewCommitID(), Client: client, Upload: &Upload{
		Length: length, FirstPage: im.firstPage, Segments: im.segments,
		Data: pageset.Encode(im.has), Unchanged: pageset.Encode(roaring.AndNot(im.has, im.written)),
		Holes: pageset.Encode(pageset.Within(gone, 0, pageset.Count(length))),
	}}
	return c, im.written.GetCardinality() + gone.GetCardinality(), nil
}

// upload sends those of the batch's pages that are neither zeros nor unchanged.
func (im *importer) upload(ctx context.Context, b *batch) error {
	data, old := roaring.New(), roaring.New()
	var pages []remote.Page
	for i, index := range b.indexes {
		if !pageset.IsZero(b.page(i)) {
			data.Add(index)
			pages = append(pages, remote.Page{Index: pageset.Index(index), Data: b.page(i)})
			if im.had.Contains(index) {
				old.Add(index)
			}
		}
	}
	im.keep(ctx, pages)
	changed := data.Clone()
	err := b.fetch(ctx, im.remote, im.base, old, func(i int, page []byte) {
		if bytes.Equal(page, b.page(i)) {
			changed.Remove(b.indexes[i])
		}
	})
	// Importing a good copy is a way to mend pages that the remote has lost.
	if err != nil && !errors.Is(err, graft.ErrGone) && !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	segments, err := im.write(ctx, b, changed.Clone())
	if err != nil {
		return err
	}
	im.mu.Lock()
	defer im.mu.Unlock()
	im.has.Or(data)
	im.written.Or(changed)
	for _, s := range segments {
		im.segments = append(im.segments, uploadedSegment{s.ID, s.Frames})
	}
	if data.Contains(0) {
		copy(im.firstPage, b.page(0))
	}
	return nil
}

// write uploads the batch's pages in left, and takes them out as they land. It
// waits out an outage afresh whenever some have.
func (im *importer) write(ctx context.Context, b *batch, left *roaring.Bitmap) (segments []remote.Segment, _ error) {
	pages := func(yield func(remote.Page, error) bool) {
		for i, index := range b.indexes {
			if left.Contains(index) && !yield(remote.Page{Index: pageset.Index(index), Data: b.page(i)}, nil) {
				return
			}
		}
	}
	for !left.IsEmpty() {
		landed, err := Insist(ctx, func() ([]remote.Segment, error) {
			landed, err := im.remote.WritePages(ctx, im.base.Volume, pages)
			if len(landed) > 0 && errors.Is(err, graft.ErrUnavailable) {
				return landed, nil
			}
			return landed, err
		})
		if err != nil {
			return nil, err
		}
		for _, segment := range landed {
			left.AndNot(segment.Pages)
		}
		segments = append(segments, landed...)
	}
	return segments, nil
}
