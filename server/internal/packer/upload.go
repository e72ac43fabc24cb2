package server

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format"
)

const (
	// framePages weighs compression and the size of the index against what a
	// read of one page must fetch.
	framePages = 8
	// chunkPages are compressed by one goroutine.
	chunkPages = 8 * framePages
)

// WritePages implements remote.Pagestore.
func (s *Server) WritePages(ctx context.Context, id graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	store, err := s.checkUpload(ctx, id)
	if err != nil {
		return nil, err
	}
	l := s.newLease()
	defer l.keep(ctx)()
	var written [][]format.Extent
	err = together(
		func() (err error) { written, err = s.upload(ctx, id, l, pages); return err },
		func() error {
			fresh, err := s.refreshStore(ctx)
			if err == nil {
				store = fresh
			}
			return err
		},
	)
	if err == nil {
		err = l.renew(ctx, nameableFor/2)
	}
	segments := make([]remote.Segment, len(written))
	for i, extents := range written {
		segment := extents[0].Frame.Segment.ID
		segments[i] = store.Sign(format.Receipt{Segment: segment, Volume: id, Time: l.since(format.SegmentKey(segment)), Extents: extents})
		segments[i].Pages = roaring.New()
		for _, e := range extents {
			segments[i].Pages.AddRange(e.First, e.End)
		}
	}
	return segments, err
}

// checkUpload refuses early, from what is at hand, pages that no commit can take.
func (s *Server) checkUpload(ctx context.Context, id graft.VolumeID) (*format.Store, error) {
	v := s.acquire(id)
	defer v.release()
	if !v.described.Load() {
		if _, err := s.readVolume(ctx, id); err != nil {
			return nil, err
		}
		v.described.Store(true)
	}
	if st := v.current(); st != nil && st.deleted() {
		if err := v.attempt(ctx, nil, func(*state) error { return nil }); err != nil {
			return nil, err
		}
	}
	return s.writableStore(ctx)
}

type chunk struct {
	pages  []pageset.Index
	data   []byte
	frames format.Frames
}

var chunks = sync.Pool{New: func() any { return new(chunk) }}

func newChunk() *chunk {
	c := chunks.Get().(*chunk)
	c.pages, c.data = c.pages[:0], c.data[:0]
	c.frames.Reset()
	return c
}

// An upload compresses chunks side by side, and adds them to its lane in order,
// so that neighbouring pages can be read with one request.
type upload struct {
	volume graft.VolumeID
	lease  *lease
	meter  remote.Meter
	lane   *lane
	group  *errgroup.Group
	// added is closed once the last chunk that was sent is done with.
	added chan struct{}

	// The chunk whose turn it is owns the fields below.
	pieces []piece
	// settled counts the pieces that are in the store.
	settled int
}

// A piece is what an upload has in one segment.
type piece struct {
	batch   *batch
	extents []format.Extent
}

// upload stores pages, adds their segments to l, and returns the extents of each
// segment. These have no LSN. With an error it returns the segments that landed.
func (s *Server) upload(ctx context.Context, id graft.VolumeID, l *lease, pages iter.Seq2[remote.Page, error]) ([][]format.Extent, error) {
	group, groupCtx := errgroup.WithContext(ctx)
	u := &upload{volume: id, lease: l, meter: remote.MeterOf(ctx), lane: s.smallLane, group: group, added: make(chan struct{})}
	close(u.added)
	defer s.smallLane.pacer.Watch(ctx)()
	defer s.bulkLane.pacer.Watch(ctx)()
	err := u.consume(groupCtx, pages)
	err = cmp.Or(group.Wait(), err)
	if len(u.pieces) > 0 {
		u.lane.flush(u.pieces[len(u.pieces)-1].batch, id)
	}
	for err == nil && u.settled < len(u.pieces) {
		select {
		case <-u.pieces[u.settled].batch.done:
			err = u.settle()
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	var written [][]format.Extent
	for _, p := range u.pieces {
		if ended, failure := p.batch.outcome(); !ended || failure != nil {
			u.lane.abandon(p.batch, u)
			continue
		}
		for i := range p.extents {
			p.extents[i].Frame.Segment = p.batch.segment
		}
		written = append(written, p.extents)
	}
	return written, err
}

func (u *upload) consume(ctx context.Context, pages iter.Seq2[remote.Page, error]) error {
	c, next := newChunk(), uint64(0)
	for page, err := range pages {
		switch {
		case err != nil:
			return err
		case len(page.Data) != graft.PageSize:
			return fmt.Errorf("%w: page %d has %d bytes, not %d", graft.ErrInvalid, page.Index, len(page.Data), graft.PageSize)
		case uint64(page.Index) < next:
			return fmt.Errorf("%w: page %d is given twice, or after a higher one", graft.ErrInvalid, page.Index)
		}
		if len(c.pages) == chunkPages {
			if u.lane != u.lane.bulkLane { // only before any chunk is at work
				u.lane = u.lane.bulkLane
			}
			if err := u.send(ctx, c); err != nil {
				return err
			}
			c = newChunk()
		}
		c.pages, c.data, next = append(c.pages, page.Index), append(c.data, page.Data...), uint64(page.Index)+1
	}
	if len(c.pages) == 0 {
		return nil
	}
	return u.send(ctx, c)
}

func (u *upload) send(ctx context.Context, c *chunk) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := u.lane.chunks.take(ctx); err != nil {
		return err
	}
	previous, added := u.added, make(chan struct{})
	u.added = added
	u.group.Go(func() error {
		defer close(added)
		defer u.lane.chunks.release()
		defer chunks.Put(c)
		data := c.data
		for pages := range slices.Chunk(c.pages, framePages) {
			size := len(pages) * graft.PageSize
			c.frames.Add(u.volume, pages, data[:size])
			data = data[size:]
		}
		<-previous
		return u.add(ctx, c)
	})
	return nil
}

func (u *upload) add(ctx context.Context, c *chunk) error {
	b, places, err := u.lane.add(ctx, c, u)
	if err != nil {
		return err
	}
	if len(u.pieces) == 0 || u.pieces[len(u.pieces)-1].batch != b {
		u.pieces = append(u.pieces, piece{batch: b})
	}
	p := &u.pieces[len(u.pieces)-1]
	for i, page := range c.pages {
		if i%framePages != 0 && page == c.pages[i-1]+1 {
			p.extents[len(p.extents)-1].End++
			continue
		}
		span := format.Span{First: uint64(page), End: uint64(page) + 1}
		p.extents = append(p.extents, format.Extent{Span: span, Frame: places[i/framePages], Content: format.Data})
	}
	return u.settle()
}

// settle takes note of the pieces that have reached the store, without waiting.
func (u *upload) settle() error {
	for ; u.settled < len(u.pieces); u.settled++ {
		if ended, err := u.pieces[u.settled].batch.outcome(); !ended || err != nil {
			return err
		}
	}
	return nil
}
