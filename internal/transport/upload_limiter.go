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
	// An upload that ends within targetUploadTime grows the window. An upload that takes
	// longer than slowUploadTime shrinks the window to the bytes that the network moves in
	// targetUploadTime. Uploads therefore finish within the StallTimeout even where their
	// progress cannot be seen, as on a network file system or behind a proxy that buffers.
	targetUploadTime = StallTimeout / 3
	slowUploadTime   = 2 * targetUploadTime

	// If the running uploads together would need longer than maxBacklogTime, they starve
	// each other, and some are preempted. This is checked every reviewInterval. The
	// network's speed is estimated from an upload that is still sending when its warmUp
	// has passed.
	maxBacklogTime = 3 * StallTimeout
	warmUp         = 1500 * time.Millisecond
	reviewInterval = time.Second

	// maxWindow is in effect no limit: the callers' own limits on memory keep them from
	// sending this much at once.
	maxWindow = 64 << 20
	// Several uploads share the window, because a single connection may be slower than the
	// network.
	uploadsPerWindow = 4
	// Below minUploadSize, the cost of more requests outweighs the gain.
	minUploadSize = 256 << 10
)

// errPreempted cancels an upload that must give way to earlier ones. Send then repeats
// the upload.
var errPreempted = errors.New("the network is too slow for so many uploads")

// An UploadLimiter fits uploads to the speed of the network. It tells callers how large an
// upload should be, and limits how many bytes are in flight at once. It delays no
// upload until it has seen that the network is slow.
type UploadLimiter struct {
	mu sync.Mutex // guards the fields below, and the fields of the uploads
	// window is how many bytes may be in flight. The oldest upload may always run, however
	// large it is.
	window  int64
	uploads []*upload // running or waiting, oldest first
	// moved counts all bytes that have reached the peer.
	moved int64

	// progressed says whether any upload has made progress since the last review.
	progressed bool
	// slowUpload is an upload that has made progress after its warmUp, since the last
	// review. It is nil if there is none.
	slowUpload  *upload
	reviewTimer *time.Timer // runs while there are uploads
	// waitingMeters are the meters that Watch has registered.
	waitingMeters map[*remote.Meter]struct{}
}

// An upload is one call of Send. It makes a new attempt after each preemption.
type upload struct {
	size     int64
	admitted chan struct{} // receives a value each time an attempt may start
	reported int64         // bytes reported to the caller's meter, over all attempts

	// The fields below describe the current attempt.
	running     bool
	cancel      context.CancelCauseFunc // nil until the attempt has started
	began       time.Time
	movedBefore int64 // the value of moved when the attempt was admitted
	sent        int64
}

// NewUploadLimiter returns an UploadLimiter that assumes a fast network.
func NewUploadLimiter() *UploadLimiter {
	return &UploadLimiter{window: maxWindow, waitingMeters: map[*remote.Meter]struct{}{}}
}

// MaxUploadSize returns how many bytes the next upload should have at most.
func (l *UploadLimiter) MaxUploadSize() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int(max(l.window/uploadsPerWindow, minUploadSize))
}

// ForwardProgress calls the context's meter with zero bytes about once a second while any upload
// makes progress, until stop is called. This keeps a caller whose uploads wait behind
// others from being mistaken for stalled.
func (l *UploadLimiter) ForwardProgress(ctx context.Context) (stop func()) {
	meter := remote.MeterOf(ctx)
	if meter == nil {
		return func() {}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waitingMeters[&meter] = struct{}{}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.waitingMeters, &meter)
	}
}

// Send waits until the window has room for size bytes, and then calls send. It may
// cancel send's context to make way for earlier uploads, and call send again later.
// Over all those calls, it reports at most size bytes to the context's meter.
func (l *UploadLimiter) Send(ctx context.Context, size int, send func(context.Context) error) error {
	u := &upload{size: int64(size), admitted: make(chan struct{}, 1)}
	l.enqueue(u)
	defer l.dequeue(u)
	meter := remote.MeterOf(ctx)
	for {
		select {
		case <-u.admitted:
		case <-ctx.Done():
			return ctx.Err()
		}
		attemptCtx, cancel := context.WithCancelCause(ctx)
		l.setCancel(u, cancel)
		err := send(remote.WithMeter(attemptCtx, func(bytes int64) { meter.Add(l.recordProgress(u, bytes)) }))
		cancel(nil)
		if err != nil && errors.Is(context.Cause(attemptCtx), errPreempted) {
			l.requeue(u)
			continue
		}
		unreported := l.finish(u, err)
		if unreported > 0 {
			meter.Add(unreported)
		}
		return err
	}
}

func (l *UploadLimiter) enqueue(u *upload) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.uploads = append(l.uploads, u)
	if len(l.uploads) == 1 {
		l.reviewTimer = time.AfterFunc(reviewInterval, l.review)
	}
	l.admitLocked()
}

func (l *UploadLimiter) dequeue(u *upload) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.uploads = slices.DeleteFunc(l.uploads, func(other *upload) bool { return other == u })
	if len(l.uploads) == 0 {
		l.reviewTimer.Stop()
	}
	l.admitLocked()
}

func (l *UploadLimiter) setCancel(u *upload, cancel context.CancelCauseFunc) {
	l.mu.Lock()
	defer l.mu.Unlock()
	u.cancel = cancel
}

// requeue makes a preempted upload wait again. It keeps its place in the line.
func (l *UploadLimiter) requeue(u *upload) {
	l.mu.Lock()
	defer l.mu.Unlock()
	u.running = false
	u.cancel = nil
	l.admitLocked()
}

// admitLocked starts the waiting uploads that fit in the window, oldest first.
func (l *UploadLimiter) admitLocked() {
	var inFlight int64
	for i, u := range l.uploads {
		inFlight += u.size
		if i > 0 && inFlight > l.window {
			return
		}
		if !u.running {
			u.running = true
			u.began = time.Now()
			u.movedBefore = l.moved
			u.sent = 0
			u.admitted <- struct{}{}
		}
	}
}

// recordProgress counts bytes that a running upload has sent. It returns how many of
// them no earlier attempt has already reported to the caller's meter.
func (l *UploadLimiter) recordProgress(u *upload, bytes int64) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if bytes > 0 && time.Since(u.began) > warmUp {
		l.slowUpload = u
	}
	return l.countLocked(u, bytes)
}

func (l *UploadLimiter) countLocked(u *upload, bytes int64) (unreported int64) {
	l.moved += bytes
	l.progressed = true
	u.sent = min(u.sent+bytes, u.size)
	unreported = max(u.sent-u.reported, 0)
	u.reported += unreported
	return unreported
}

// finish adjusts the window by how long an upload took. It returns how many bytes have
// yet to be reported to the caller's meter.
func (l *UploadLimiter) finish(u *upload, err error) (unreported int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		unreported = l.countLocked(u, u.size-u.sent)
	}
	switch took := time.Since(u.began); {
	case took > slowUploadTime && err != nil:
		l.window = 0 // the upload may have been too large to finish before the timeout
	case took > slowUploadTime:
		l.window = min(l.window, l.bytesMovedInLocked(u, targetUploadTime))
	case took < targetUploadTime && err == nil:
		l.window = min(l.window+u.size, maxWindow)
	}
	return unreported
}

// bytesMovedInLocked returns how many bytes all uploads together move in d, at their
// rate since u began.
func (l *UploadLimiter) bytesMovedInLocked(u *upload, d time.Duration) int64 {
	return int64(float64(l.moved-u.movedBefore) * d.Seconds() / time.Since(u.began).Seconds())
}

// review runs every reviewInterval while there are uploads. It tells the waiting meters
// of any progress, and preempts uploads if the network is overloaded.
func (l *UploadLimiter) review() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.uploads) == 0 {
		return
	}
	l.reviewTimer.Reset(reviewInterval)
	if l.progressed {
		for meter := range l.waitingMeters {
			meter.Add(0)
		}
	}
	if l.slowUpload != nil && time.Since(l.slowUpload.began) > warmUp { // false if it has been restarted
		l.preemptLocked(l.slowUpload)
	}
	l.progressed = false
	l.slowUpload = nil
}

// preemptLocked acts if the running uploads would need longer than maxBacklogTime. It
// then shrinks the window, and cancels the uploads that no longer fit, except those
// that are at least half sent. They start again when there is room.
func (l *UploadLimiter) preemptLocked(slowUpload *upload) {
	var unsent int64
	for _, u := range l.uploads {
		if u.running {
			unsent += u.size - u.sent
		}
	}
	if unsent <= l.bytesMovedInLocked(slowUpload, maxBacklogTime) {
		return
	}
	l.window = min(l.window, l.bytesMovedInLocked(slowUpload, targetUploadTime))
	inFlight := l.uploads[0].size
	for _, u := range l.uploads[1:] {
		inFlight += u.size
		if inFlight > l.window && u.cancel != nil && u.sent < u.size/2 {
			u.cancel(errPreempted)
		}
	}
}
