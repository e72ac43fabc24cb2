package transport

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"graft/remote"
)

const (
	// An upload that ends within quick widens the window. One that takes longer
	// than slow narrows it to what the link moves within quick. So uploads end
	// within the Patience even where their progress cannot be seen: on a network
	// file system, or behind a proxy that buffers.
	quick = Patience / 3
	slow  = 2 * quick
	// Uploads that together would take longer than crowded starve each other.
	// A review judges that by one that is still sending after the warmUp.
	crowded     = 3 * Patience
	warmUp      = 1500 * time.Millisecond
	reviewEvery = time.Second

	// widest is more than the callers' memory lets them send at once.
	widest = 64 << 20
	// A window is shared by several uploads, as a connection may be slower than
	// its link. Below smallestUpload, requests cost more than they save.
	uploadsPerWindow = 4
	smallestUpload   = 256 << 10
)

var errCrowded = errors.New("the link is too slow for so many uploads")

// A Pacer fits uploads to their link: it says how large they should be, and runs
// as many at once as the link carries. It holds none back until it has seen
// that the link is slow.
type Pacer struct {
	mu sync.Mutex // guards the fields below, and those of the uploads
	// window is how many bytes may be under way. One upload always may.
	window  int64
	uploads []*upload // in the order in which they came
	// moved counts the bytes that have reached the peer.
	moved int64
	// Since the last review: whether anything has moved, and an upload that has
	// after its warmUp.
	gained   bool
	lagging  *upload
	reviews  *time.Timer // runs while there are uploads
	watchers map[*remote.Meter]struct{}
}

type upload struct {
	size     int64
	admitted chan struct{}
	reported int64 // to the caller's meter, over all tries

	// The fields below are of the try that is running.
	running     bool
	stop        context.CancelCauseFunc // nil until the try has begun
	began       time.Time
	movedBefore int64
	sent        int64
}

// NewPacer returns the Pacer of a link of which nothing is known.
func NewPacer() *Pacer {
	return &Pacer{window: widest, watchers: map[*remote.Meter]struct{}{}}
}

// Size returns how many bytes the next upload should have at most.
func (p *Pacer) Size() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return int(max(p.window/uploadsPerWindow, smallestUpload))
}

// Watch tells the context's meter that the link is at work whenever it is, until
// stop is called. A call that waits behind others is then not taken for dead.
func (p *Pacer) Watch(ctx context.Context) (stop func()) {
	meter := remote.MeterOf(ctx)
	if meter == nil {
		return func() {}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watchers[&meter] = struct{}{}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.watchers, &meter)
	}
}

// Send runs an upload of size bytes once the link has room. It may cancel send
// and call it again later. The context's meter is told of size bytes at most.
func (p *Pacer) Send(ctx context.Context, size int, send func(context.Context) error) error {
	u := &upload{size: int64(size), admitted: make(chan struct{}, 1)}
	p.enter(u)
	defer p.leave(u)
	meter := remote.MeterOf(ctx)
	for {
		select {
		case <-u.admitted:
		case <-ctx.Done():
			return ctx.Err()
		}
		try, stop := context.WithCancelCause(ctx)
		p.begin(u, stop)
		err := send(remote.WithMeter(try, func(bytes int64) { meter.Add(p.trickle(u, bytes)) }))
		stop(nil)
		if err != nil && errors.Is(context.Cause(try), errCrowded) {
			p.putBack(u)
			continue
		}
		if rest := p.end(u, err); rest > 0 {
			meter.Add(rest)
		}
		return err
	}
}

func (p *Pacer) enter(u *upload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.uploads = append(p.uploads, u); len(p.uploads) == 1 {
		p.reviews = time.AfterFunc(reviewEvery, p.review)
	}
	p.admitLocked()
}

func (p *Pacer) leave(u *upload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.uploads = slices.DeleteFunc(p.uploads, func(other *upload) bool { return other == u })
	if len(p.uploads) == 0 {
		p.reviews.Stop()
	}
	p.admitLocked()
}

func (p *Pacer) begin(u *upload, stop context.CancelCauseFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	u.stop = stop
}

func (p *Pacer) putBack(u *upload) {
	p.mu.Lock()
	defer p.mu.Unlock()
	u.running, u.stop = false, nil
	p.admitLocked()
}

// admitLocked starts the uploads that fit the window, in their order.
func (p *Pacer) admitLocked() {
	var load int64
	for i, u := range p.uploads {
		if load += u.size; i > 0 && load > p.window {
			return
		}
		if !u.running {
			u.running, u.began, u.movedBefore, u.sent = true, time.Now(), p.moved, 0
			u.admitted <- struct{}{}
		}
	}
}

// trickle counts bytes of an upload that is under way, and returns how many of
// them are news to its meter.
func (p *Pacer) trickle(u *upload, bytes int64) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if bytes > 0 && time.Since(u.began) > warmUp {
		p.lagging = u
	}
	return p.countLocked(u, bytes)
}

func (p *Pacer) countLocked(u *upload, bytes int64) (news int64) {
	p.moved += bytes
	p.gained = true
	u.sent = min(u.sent+bytes, u.size)
	news = max(u.sent-u.reported, 0)
	u.reported += news
	return news
}

// end learns from an upload's outcome, and returns what its meter has yet to be told.
func (p *Pacer) end(u *upload, err error) (rest int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		rest = p.countLocked(u, u.size-u.sent)
	}
	switch took := time.Since(u.began); {
	case took > slow && err != nil:
		p.window = 0 // it may have been too large ever to end
	case took > slow:
		p.window = min(p.window, p.movesLocked(u, quick))
	case took < quick && err == nil:
		p.window = min(p.window+u.size, widest)
	}
	return rest
}

// movesLocked returns how many bytes the link moves in d, at its rate since u began.
func (p *Pacer) movesLocked(u *upload, d time.Duration) int64 {
	return int64(float64(p.moved-u.movedBefore) * d.Seconds() / time.Since(u.began).Seconds())
}

func (p *Pacer) review() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.uploads) == 0 {
		return
	}
	p.reviews.Reset(reviewEvery)
	if p.gained {
		for meter := range p.watchers {
			meter.Add(0)
		}
	}
	if p.lagging != nil && time.Since(p.lagging.began) > warmUp { // unless it has begun anew
		p.thinOutLocked(p.lagging)
	}
	p.gained, p.lagging = false, nil
}

// thinOutLocked stops the uploads that crowd the link, save those that are
// mostly done. They start again when there is room.
func (p *Pacer) thinOutLocked(lagging *upload) {
	var unsent int64
	for _, u := range p.uploads {
		if u.running {
			unsent += u.size - u.sent
		}
	}
	if unsent <= p.movesLocked(lagging, crowded) {
		return
	}
	p.window = min(p.window, p.movesLocked(lagging, quick))
	load := p.uploads[0].size
	for _, u := range p.uploads[1:] {
		if load += u.size; load > p.window && u.stop != nil && u.sent < u.size/2 {
			u.stop(errCrowded)
		}
	}
}
