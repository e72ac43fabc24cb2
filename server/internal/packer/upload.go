// Package packer compresses pages into frames, packs the frames into segments, and
// writes the segments to the store. Concurrent uploads share segments, even when
// they are of different volumes, so that many small pushes need few PUTs.
package packer

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
)

const (
	// FramePages is the number of pages in a frame. Larger frames compress better
	// and make the index smaller, but a read of one page fetches its whole frame.
	FramePages = 8
	// ChunkPages is the number of pages that one goroutine compresses.
	ChunkPages = 8 * FramePages
)

// An Uploader stores the pages of any number of concurrent uploads.
type Uploader struct {
	// Uploads of one chunk have a packer of their own, so that they do not wait
	// behind large uploads.
	small, bulk *segmentPacker
}

// NewUploader returns an Uploader that closes a segment at segmentSize bytes, and
// adds the segments that it writes to the cache of segments. When lifetime ends,
// its uploads fail with bucket.ErrClosed.
func NewUploader(lifetime context.Context, b *bucket.Bucket, segments *bucket.Segments, segmentSize int) *Uploader {
	return &Uploader{
		small: newSegmentPacker(lifetime, b, segments, segmentSize, 0),
		bulk:  newSegmentPacker(lifetime, b, segments, segmentSize, segmentSize+2*ChunkPages*graft.PageSize),
	}
}

// Upload stores pages, which must come in ascending order, and adds their segments
// to pin. It returns one list of extents for each segment. The extents have no LSN
// yet. After an error, it returns the lists of the segments that were stored.
func (up *Uploader) Upload(ctx context.Context, id graft.VolumeID, pin *gcpin.Pin, pages iter.Seq2[remote.Page, error]) ([][]format.Extent, error) {
	group, groupCtx := errgroup.WithContext(ctx)
	u := &upload{volume: id, pin: pin, meter: remote.MeterOf(ctx), packer: up.small, group: group, lastAdded: make(chan struct{})}
	close(u.lastAdded)
	defer up.small.limiter.ForwardProgress(ctx)()
	defer up.bulk.limiter.ForwardProgress(ctx)()
	err := u.readPages(groupCtx, pages, up.bulk)
	err = cmp.Or(group.Wait(), err)
	if len(u.pieces) > 0 {
		u.packer.flush(u.pieces[len(u.pieces)-1].segment, id)
	}
	for err == nil && u.stored < len(u.pieces) {
		select {
		case <-u.pieces[u.stored].segment.done:
			err = u.countStored()
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	var written [][]format.Extent
	for _, p := range u.pieces {
		if ended, failure := p.segment.outcome(); !ended || failure != nil {
			u.packer.abandon(p.segment, u)
			continue
		}
		for i := range p.extents {
			p.extents[i].Frame.Segment = p.segment.ref
		}
		written = append(written, p.extents)
	}
	return written, err
}

// A chunk is up to ChunkPages pages of one upload, and their frames.
type chunk struct {
	pages  []pageset.Index
	data   []byte
	frames format.Frames
}

var chunkPool = sync.Pool{New: func() any { return new(chunk) }}

func newChunk() *chunk {
	c := chunkPool.Get().(*chunk)
	c.pages = c.pages[:0]
	c.data = c.data[:0]
	c.frames.Reset()
	return c
}

// An upload is one call of Upload. It compresses its chunks concurrently, but adds
// them to its packer in order, so that one request can read neighbouring pages.
type upload struct {
	volume graft.VolumeID
	pin    *gcpin.Pin
	meter  remote.Meter
	// packer does not change once the first chunk has been submitted.
	packer *segmentPacker
	group  *errgroup.Group
	// lastAdded is closed when the chunk that was submitted last has been added, or
	// has failed. The next chunk waits for that.
	lastAdded chan struct{}

	// The fields below need no lock, as only one chunk at a time is being added.
	pieces []piece
	// stored is how many pieces, from the first on, are known to be in the store.
	stored int
}

// A piece is the extents that an upload has in one segment.
type piece struct {
	segment *pendingSegment
	extents []format.Extent
}

// readPages groups the pages into chunks and submits those. If there is more than
// one chunk, all go to the packer bulk.
func (u *upload) readPages(ctx context.Context, pages iter.Seq2[remote.Page, error], bulk *segmentPacker) error {
	c := newChunk()
	var next uint64
	for page, err := range pages {
		switch {
		case err != nil:
			return err
		case len(page.Data) != graft.PageSize:
			return fmt.Errorf("%w: page %d has %d bytes, not %d", graft.ErrInvalid, page.Index, len(page.Data), graft.PageSize)
		case uint64(page.Index) < next:
			return fmt.Errorf("%w: page %d is given twice, or after a higher one", graft.ErrInvalid, page.Index)
		}
		if len(c.pages) == ChunkPages {
			// Assigning again would race with the submitted chunks, which read the field.
			if u.packer != bulk {
				u.packer = bulk
			}
			if err := u.submit(ctx, c); err != nil {
				return err
			}
			c = newChunk()
		}
		c.pages = append(c.pages, page.Index)
		c.data = append(c.data, page.Data...)
		next = uint64(page.Index) + 1
	}
	if len(c.pages) == 0 {
		return nil
	}
	return u.submit(ctx, c)
}

// submit starts a goroutine that compresses a chunk and adds it to the packer.
func (u *upload) submit(ctx context.Context, c *chunk) error {
	if err := u.packer.chunkSlots.Acquire(ctx, 1); err != nil {
		return err
	}
	previousAdded := u.lastAdded
	added := make(chan struct{})
	u.lastAdded = added
	u.group.Go(func() error {
		defer close(added)
		defer u.packer.chunkSlots.Release(1)
		defer chunkPool.Put(c)
		data := c.data
		for pages := range slices.Chunk(c.pages, FramePages) {
			size := len(pages) * graft.PageSize
			c.frames.Add(u.volume, pages, data[:size])
			data = data[size:]
		}
		<-previousAdded
		return u.add(ctx, c)
	})
	return nil
}

// add gives a compressed chunk to the packer, and records where its pages went.
func (u *upload) add(ctx context.Context, c *chunk) error {
	segment, places, err := u.packer.add(ctx, c, u)
	if err != nil {
		return err
	}
	if len(u.pieces) == 0 || u.pieces[len(u.pieces)-1].segment != segment {
		u.pieces = append(u.pieces, piece{segment: segment})
	}
	p := &u.pieces[len(u.pieces)-1]
	for i, page := range c.pages {
		if i%FramePages != 0 && page == c.pages[i-1]+1 {
			p.extents[len(p.extents)-1].End++
			continue
		}
		span := format.Span{First: uint64(page), End: uint64(page) + 1}
		p.extents = append(p.extents, format.Extent{Span: span, Frame: places[i/FramePages], Content: format.Data})
	}
	return u.countStored()
}

// countStored advances u.stored without waiting. It returns the error of a segment
// whose write has failed.
func (u *upload) countStored() error {
	for ; u.stored < len(u.pieces); u.stored++ {
		if ended, err := u.pieces[u.stored].segment.outcome(); !ended || err != nil {
			return err
		}
	}
	return nil
}
