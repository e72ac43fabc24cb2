package packer

import (
	"context"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/transport"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
)

// The segment of a lone upload is written at once. While other volumes are pushing
// too, a segment stays open for a short time, so that their pages share its PUT.
const (
	// A volume counts as pushing for this long after an upload of its ended.
	recentFor = 500 * time.Millisecond
	// After an upload ends, its segment waits this long for each other volume that
	// is pushing, up to maxWait.
	waitPerVolume = 5 * time.Millisecond
	maxWait       = 50 * time.Millisecond
	// Each upload that ends restarts the wait, up to this total.
	maxTotalWait = 250 * time.Millisecond
	// With this many uploads waiting, sharing the PUT with more gains nothing.
	enoughWaiters = 40
)

// SegmentsAtOnce limits the segments that a packer has open or is writing.
const SegmentsAtOnce = 10

// A segmentPacker appends the frames of all its uploads to one open segment, and
// writes that to the store when it is full or has waited long enough. Its memory is
// therefore bounded, however many uploads there are.
//
// Lock order: adding, then segmentSlots, then mu, then the lock of an upload's pin.
type segmentPacker struct {
	// lifetime is the context of writes. Uploads share a write, so it must go on
	// when one of them gives up.
	lifetime    context.Context
	bucket      *bucket.Bucket
	segments    *bucket.Segments
	segmentSize int
	// bufferSize is the capacity that a new segment's buffer starts with.
	bufferSize int
	buffers    sync.Pool // of *[]byte
	limiter    *transport.UploadLimiter

	// chunkSlots limits the chunks that are being compressed or wait to be added.
	chunkSlots *semaphore.Weighted
	// adding serializes the calls of add. Only its holder opens a segment.
	adding *semaphore.Weighted
	// segmentSlots limits the segments in memory.
	segmentSlots *semaphore.Weighted

	mu   sync.Mutex // guards the fields below, and those of pendingSegment that say so
	open *pendingSegment
	// recent has the last few uploads that ended, at most one for each volume,
	// oldest first.
	recent []endedUpload
}

type endedUpload struct {
	volume graft.VolumeID
	time   time.Time
}

// A pendingSegment is a segment that is open or is being written to the store.
type pendingSegment struct {
	// The packer's mu guards the fields below. Once the segment is closed, the
	// goroutine that writes it owns writer.
	writer *format.SegmentWriter
	// uploads has the uploads that need the segment, each with the uncompressed size
	// of its pages in it. The segment is added to their pins as soon as it is stored,
	// because they may go on waiting for more pages for a long time.
	uploads map[*upload]int64
	// cancel aborts the write. It is nil while the segment is open.
	cancel context.CancelFunc
	// waiters counts the uploads that have ended and wait only for this segment.
	waiters  int
	deadline time.Time
	timer    *time.Timer

	// done is closed when the write has ended. The fields below are valid after that.
	done chan struct{}
	ref  format.SegmentRef
	err  error
}

// outcome reports, without waiting, whether the write has ended and how.
func (s *pendingSegment) outcome() (ended bool, err error) {
	select {
	case <-s.done:
		return true, s.err
	default:
		return false, nil
	}
}

func newSegmentPacker(lifetime context.Context, b *bucket.Bucket, segments *bucket.Segments, segmentSize, bufferSize int) *segmentPacker {
	return &segmentPacker{
		lifetime:     lifetime,
		bucket:       b,
		segments:     segments,
		segmentSize:  segmentSize,
		bufferSize:   bufferSize,
		limiter:      transport.NewUploadLimiter(),
		chunkSlots:   semaphore.NewWeighted(int64(min(runtime.GOMAXPROCS(0), 16) + 2)),
		adding:       semaphore.NewWeighted(1),
		segmentSlots: semaphore.NewWeighted(SegmentsAtOnce),
	}
}

// add appends a chunk's frames to the open segment, opening one if there is none.
// It returns the segment and the frames' places in it.
func (p *segmentPacker) add(ctx context.Context, c *chunk, from *upload) (*pendingSegment, []format.FrameRef, error) {
	if err := p.adding.Acquire(ctx, 1); err != nil {
		return nil, nil, err
	}
	defer p.adding.Release(1)
	fullSize := min(p.segmentSize, p.limiter.MaxUploadSize())
	p.mu.Lock()
	if p.open == nil {
		// The writes that free a slot need mu.
		p.mu.Unlock()
		if err := p.segmentSlots.Acquire(ctx, 1); err != nil {
			return nil, nil, err
		}
		p.mu.Lock()
		p.open = &pendingSegment{writer: format.NewSegmentWriter(p.buffer()), uploads: map[*upload]int64{}, done: make(chan struct{})}
	}
	defer p.mu.Unlock()
	s := p.open
	s.uploads[from] += int64(len(c.data))
	places := s.writer.Append(&c.frames)
	if s.writer.Size() >= fullSize {
		p.closeLocked(s)
	}
	return s, places, nil
}

func (p *segmentPacker) buffer() []byte {
	if buffer, ok := p.buffers.Get().(*[]byte); ok {
		return *buffer
	}
	return make([]byte, 0, p.bufferSize)
}

// flush tells the packer that an upload of a volume has added its last chunk to s.
// If s is still open, it is closed now or after a short wait for other uploads.
func (p *segmentPacker) flush(s *pendingSegment, volume graft.VolumeID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	otherVolumes := p.recordEndLocked(volume, now)
	if p.open != s {
		return
	}
	s.waiters++
	if s.waiters == 1 {
		s.deadline = now.Add(maxTotalWait)
	}
	switch wait := min(time.Duration(otherVolumes)*waitPerVolume, s.deadline.Sub(now)); {
	case wait <= 0 || s.waiters >= enoughWaiters:
		p.closeLocked(s)
	case s.timer != nil:
		s.timer.Reset(wait)
	default:
		s.timer = time.AfterFunc(wait, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			if p.open == s {
				p.closeLocked(s)
			}
		})
	}
}

// recordEndLocked notes that an upload of a volume has ended, and returns how many
// other volumes are pushing. It counts no more than it takes to reach maxWait.
func (p *segmentPacker) recordEndLocked(volume graft.VolumeID, now time.Time) (otherVolumes int) {
	kept := p.recent[:0]
	for _, ended := range p.recent[max(len(p.recent)-int(maxWait/waitPerVolume), 0):] {
		if ended.volume != volume && now.Sub(ended.time) < recentFor {
			kept = append(kept, ended)
		}
	}
	otherVolumes = len(kept)
	kept = append(kept, endedUpload{volume, now})
	p.recent = kept
	return otherVolumes
}

// abandon tells the packer that an upload has failed. If no other upload needs the
// segment, its write is aborted, as it would only delay the client's next attempt.
func (p *segmentPacker) abandon(s *pendingSegment, u *upload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(s.uploads, u)
	if len(s.uploads) > 0 {
		return
	}
	if p.open == s {
		p.closeLocked(s)
	}
	s.cancel()
}

// closeLocked starts to write the open segment s.
func (p *segmentPacker) closeLocked(s *pendingSegment) {
	p.open = nil
	if s.timer != nil {
		s.timer.Stop()
	}
	var ctx context.Context
	ctx, s.cancel = context.WithCancel(p.lifetime)
	go p.write(ctx, s)
}

func (p *segmentPacker) write(ctx context.Context, s *pendingSegment) {
	defer close(s.done)
	defer p.segmentSlots.Release(1)
	defer s.cancel()
	var data []byte
	s.ref, data = s.writer.Finish()
	s.writer = nil
	key := format.SegmentKey(s.ref.ID)
	began := p.bucket.Now()
	s.err = p.limiter.Send(remote.WithMeter(ctx, p.progressMeter(s, int64(len(data)))), len(data), func(ctx context.Context) error {
		return p.bucket.CreateUnique(ctx, key, data)
	})
	if s.err != nil {
		if p.lifetime.Err() != nil {
			s.err = bucket.ErrClosed
		}
		return
	}
	p.mu.Lock()
	for u := range s.uploads {
		u.pin.Add(key, began)
	}
	p.mu.Unlock()
	p.segments.AddToCache(s.ref.ID, data)
	p.buffers.Put(&data)
}

// progressMeter returns the meter for writing a segment of that size. It reports to
// each upload the same fraction of its pages as has been sent of the segment.
func (p *segmentPacker) progressMeter(s *pendingSegment, size int64) remote.Meter {
	var sent int64
	return func(bytes int64) {
		p.mu.Lock()
		defer p.mu.Unlock()
		for u, share := range s.uploads {
			u.meter.Add(share*(sent+bytes)/size - share*sent/size)
		}
		sent += bytes
	}
}
