package server

import (
	"context"
	"runtime"
	"sync"
	"time"

	"graft"
	"graft/internal/transport"
	"graft/remote"
	"graft/server/internal/format"
)

// A lone upload goes at once. While other volumes push too, a segment waits for
// them: a little for each that was seen lately, and never long.
const (
	lingerPerVolume = 5 * time.Millisecond
	maxQuiet        = 50 * time.Millisecond
	maxLinger       = 250 * time.Millisecond
	recentFor       = 500 * time.Millisecond
	// enoughWaiters share a PUT so well that waiting for more gains nothing.
	enoughWaiters = 40
)

// segmentsAtOnce bounds a lane's segments, open or being written.
const segmentsAtOnce = 10

// A lane packs the frames of all its uploads into one open segment after another.
// So memory is bounded however many uploads there are.
type lane struct {
	*Server
	// chunks bounds the chunks that are being compressed or wait to be added.
	chunks turn
	// batches has a token for each segment in memory.
	batches turn
	// adding lets one call at a time add. It is taken before batches and mu.
	adding  turn
	buffers sync.Pool // of *[]byte
	pacer   *transport.Pacer

	mu   sync.Mutex // guards open, recent, the open batch's fields, and every batch's shares
	open *batch
	// recent has the last few uploads that ended, of a volume each, oldest first.
	recent []arrival
}

type arrival struct {
	volume graft.VolumeID
	time   time.Time
}

// A batch is a segment on its way to the store.
type batch struct {
	writer *format.SegmentWriter
	// shares has the uploads that want the segment, and the bytes of their pages
	// in it. Their leases take it on as soon as it is stored, however long they
	// then wait for more pages.
	shares map[*upload]int64
	// cancel ends the write. It is nil while the batch is open.
	cancel   context.CancelFunc
	waiters  int
	deadline time.Time
	timer    *time.Timer

	// done is closed once the fields below are set.
	done    chan struct{}
	segment format.SegmentRef
	err     error
}

// outcome reports, without waiting, whether the write has ended and how.
func (b *batch) outcome() (ended bool, err error) {
	select {
	case <-b.done:
		return true, b.err
	default:
		return false, nil
	}
}

func newLane(s *Server) *lane {
	return &lane{
		Server:  s,
		chunks:  make(turn, min(runtime.GOMAXPROCS(0), 16)+2),
		batches: make(turn, segmentsAtOnce),
		adding:  newTurn(),
		pacer:   transport.NewPacer(),
	}
}

// add puts a chunk's frames into the open segment, and returns that and their places.
func (l *lane) add(ctx context.Context, c *chunk, from *upload) (*batch, []format.FrameRef, error) {
	if err := l.adding.take(ctx); err != nil {
		return nil, nil, err
	}
	defer l.adding.release()
	full := min(l.opts.SegmentSize, l.pacer.Size())
	l.mu.Lock()
	if l.open == nil {
		l.mu.Unlock()
		if err := l.batches.take(ctx); err != nil {
			return nil, nil, err
		}
		l.mu.Lock()
		l.open = &batch{writer: format.NewSegmentWriter(l.buffer()), shares: map[*upload]int64{}, done: make(chan struct{})}
	}
	defer l.mu.Unlock()
	b := l.open
	b.shares[from] += int64(len(c.data))
	places := b.writer.Append(&c.frames)
	if b.writer.Size() >= full {
		l.closeLocked(b)
	}
	return b, places, nil
}

func (l *lane) buffer() []byte {
	if buffer, ok := l.buffers.Get().(*[]byte); ok {
		return *buffer
	}
	if l == l.bulkLane {
		return make([]byte, 0, l.opts.SegmentSize+2*chunkPages*graft.PageSize)
	}
	return nil
}

// flush says that an upload has ended in b, and waits only for that.
func (l *lane) flush(b *batch, volume graft.VolumeID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	others := l.recent[:0]
	for _, a := range l.recent[max(len(l.recent)-int(maxQuiet/lingerPerVolume), 0):] {
		if a.volume != volume && now.Sub(a.time) < recentFor {
			others = append(others, a)
		}
	}
	quiet := time.Duration(len(others)) * lingerPerVolume
	others = append(others, arrival{volume, now})
	l.recent = others
	if l.open != b {
		return
	}
	if b.waiters++; b.waiters == 1 {
		b.deadline = now.Add(maxLinger)
	}
	switch wait := min(quiet, b.deadline.Sub(now)); {
	case wait <= 0 || b.waiters >= enoughWaiters:
		l.closeLocked(b)
	case b.timer != nil:
		b.timer.Reset(wait)
	default:
		b.timer = time.AfterFunc(wait, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.open == b {
				l.closeLocked(b)
			}
		})
	}
}

// abandon says that an upload has failed. A segment that no other wants would
// only hold up the next try.
func (l *lane) abandon(b *batch, u *upload) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if delete(b.shares, u); len(b.shares) > 0 {
		return
	}
	if l.open == b {
		l.closeLocked(b)
	}
	b.cancel()
}

func (l *lane) closeLocked(b *batch) {
	l.open = nil
	if b.timer != nil {
		b.timer.Stop()
	}
	var ctx context.Context
	ctx, b.cancel = context.WithCancel(l.ctx)
	go l.write(ctx, b)
}

func (l *lane) write(ctx context.Context, b *batch) {
	defer close(b.done)
	defer l.batches.release()
	defer b.cancel()
	var data []byte
	b.segment, data = b.writer.Finish()
	b.writer = nil
	key, began := format.SegmentKey(b.segment.ID), l.now()
	b.err = l.pacer.Send(remote.WithMeter(ctx, l.meter(b, int64(len(data)))), len(data), func(ctx context.Context) error {
		return l.ensure(ctx, key, data)
	})
	if b.err != nil {
		if l.ctx.Err() != nil {
			b.err = errClosed
		}
		return
	}
	l.mu.Lock()
	for u := range b.shares {
		u.lease.add(key, began)
	}
	l.mu.Unlock()
	l.segments.write(b.segment.ID, 0, data)
	l.buffers.Put(&data)
}

// meter tells each upload in a segment of that size how much of its share has moved.
func (l *lane) meter(b *batch, size int64) remote.Meter {
	var sent int64
	return func(bytes int64) {
		l.mu.Lock()
		defer l.mu.Unlock()
		for u, share := range b.shares {
			u.meter.Add(share*(sent+bytes)/size - share*sent/size)
		}
		sent += bytes
	}
}
