package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/internal/remote"
)

// Imported is the commit that an import made.
type Imported struct {
	Snapshot     graft.Snapshot
	ChangedPages uint64
}

type importer struct {
	remote remote.Remote
	base   graft.Snapshot
	// had are the pages that hold data in base.
	had *roaring.Bitmap

	// mu guards the fields below.
	mu sync.Mutex
	// has are the pages that hold data in the file.
	has      *roaring.Bitmap
	segments []remote.Segment
	written  uint64
}

// Import makes one commit on base with the source's content. Only the pages
// that differ are uploaded, at the price of downloading those that may not.
func Import(ctx context.Context, r remote.Remote, base graft.Snapshot, client remote.ClientID, src *Source, progress remote.Progress) (res Imported, err error) {
	im := &importer{remote: r, base: base, has: roaring.New()}
	if im.had, err = dataPages(ctx, r, base); err != nil {
		return res, err
	}
	uploads, uploadCtx := errgroup.WithContext(ctx)
	uploads.SetLimit(inFlight)
	length, readErr := src.read(uploadCtx, progress, func(b *batch) {
		uploads.Go(func() error { return im.upload(uploadCtx, b) })
	})
	if err := uploads.Wait(); err != nil {
		return res, err
	}
	if readErr != nil {
		return res, readErr
	}
	if err := src.checkStill(); err != nil {
		return res, err
	}
	gone := roaring.AndNot(im.had, im.has)
	req := remote.CommitRequest{
		Base: base, ID: graft.NewCommitID(), Client: client, Kind: remote.KindImport,
		Length: length, Segments: im.segments, Holes: pageset.Within(gone, 0, pageset.Count(length)),
	}
	res.ChangedPages = im.written + gone.GetCardinality()
	res.Snapshot, err = Insist(ctx, func() (graft.Snapshot, error) { return r.Commit(ctx, req) })
	if errors.Is(err, graft.ErrUnavailable) {
		err = fmt.Errorf("%w; `graft log` tells whether the commit landed", err)
	}
	return res, err
}

// upload sends those of the batch's pages that are neither zeros nor unchanged.
func (im *importer) upload(ctx context.Context, b *batch) error {
	data, old := roaring.New(), roaring.New()
	for i, index := range b.indexes {
		if !pageset.IsZero(b.page(i)) {
			data.Add(index)
			if im.had.Contains(index) {
				old.Add(index)
			}
		}
	}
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
	im.segments = append(im.segments, segments...)
	im.written += changed.GetCardinality()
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
