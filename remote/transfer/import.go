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

// An importer is the state that the concurrent batches of one Import share.
type importer struct {
	remote   remote.Remote
	base     graft.Snapshot
	baseData *roaring.Bitmap // the pages that hold data in base
	onPages  func(context.Context, []remote.Page)

	mu        sync.Mutex      // guards the fields below
	fileData  *roaring.Bitmap // the pages that hold data in the file
	uploaded  *roaring.Bitmap // the pages of fileData that differ from base
	segments  []uploadedSegment
	firstPage []byte
}

// Import uploads the source, and returns the change that gives base's volume the
// source's content, along with the number of pages that it changes. It uploads only the
// pages that differ from base. To find those, it downloads the pages that hold data in
// both.
//
// Import passes every page of the source that holds data to onPages, so that the caller
// can cache it. Calls of onPages may be concurrent, and must not keep the pages' bytes
// after they return.
func Import(ctx context.Context, r remote.Remote, base graft.Snapshot, client remote.ClientID, src *Source,
	onPages func(context.Context, []remote.Page), progress remote.Progress,
) (c Change, changed uint64, err error) {
	im := &importer{remote: r, base: base, onPages: onPages, fileData: roaring.New(), uploaded: roaring.New(), firstPage: make([]byte, graft.PageSize)}
	im.baseData, err = dataPages(ctx, r, base)
	if err != nil {
		return c, 0, err
	}
	uploads, uploadCtx := errgroup.WithContext(ctx)
	uploads.SetLimit(maxBatchesInFlight)
	length, readErr := src.read(uploadCtx, progress, func(b *batch) {
		uploads.Go(func() error { return im.importBatch(uploadCtx, b) })
	})
	if err := cmp.Or(uploads.Wait(), readErr); err != nil {
		return c, 0, err
	}
	if err := src.checkUnchanged(); err != nil {
		return c, 0, err
	}
	removed := roaring.AndNot(im.baseData, im.fileData)
	c = Change{Base: base, ID: graft.NewCommitID(), Client: client, Upload: &Upload{
		Length: length, FirstPage: im.firstPage, Segments: im.segments,
		Data: pageset.Encode(im.fileData), Unchanged: pageset.Encode(roaring.AndNot(im.fileData, im.uploaded)),
		Holes: pageset.Encode(pageset.Within(removed, 0, pageset.Count(length))),
	}}
	return c, im.uploaded.GetCardinality() + removed.GetCardinality(), nil
}

// importBatch uploads the pages of a batch, except those that are all zeros or are the
// same in the base.
func (im *importer) importBatch(ctx context.Context, b *batch) error {
	data := roaring.New()
	alsoInBase := roaring.New()
	var pages []remote.Page
	for i, index := range b.indexes {
		if !pageset.IsZero(b.page(i)) {
			data.Add(index)
			pages = append(pages, remote.Page{Index: pageset.Index(index), Data: b.page(i)})
			if im.baseData.Contains(index) {
				alsoInBase.Add(index)
			}
		}
	}
	im.onPages(ctx, pages)
	changed := data.Clone()
	err := b.fetch(ctx, im.remote, im.base, alsoInBase, func(i int, page []byte) {
		if bytes.Equal(page, b.page(i)) {
			changed.Remove(b.indexes[i])
		}
	})
	// Pages of the base that cannot be read count as changed. That lets a user repair a
	// damaged volume by importing a good copy.
	if err != nil && !errors.Is(err, graft.ErrGone) && !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	segments, err := b.upload(ctx, im.remote, im.base.Volume, changed.Clone())
	if err != nil {
		return err
	}
	im.mu.Lock()
	defer im.mu.Unlock()
	im.fileData.Or(data)
	im.uploaded.Or(changed)
	for _, s := range segments {
		im.segments = append(im.segments, uploadedSegment{s.ID, s.Receipt})
	}
	if data.Contains(0) {
		copy(im.firstPage, b.page(0))
	}
	return nil
}
