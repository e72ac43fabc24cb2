package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"

	"graft/remote"
)

const (
	// pollsPerTimeout is how often, within one stall timeout, an upload's connection is
	// asked how many bytes the peer has acknowledged.
	pollsPerTimeout = 40
	// smallBody is a size that crosses any usable network well within the stall timeout.
	// The progress of smaller bodies is not tracked.
	smallBody = 16 << 10
	// maxTimeoutsWhenCongested is the longest silence that is tolerated on a congested
	// network, as a multiple of the stall timeout. That is two minutes, which is TCP's
	// longest pause between retransmissions.
	maxTimeoutsWhenCongested = 12
)

// congestion records when a slow transfer last made progress. While such a transfer
// fills the network, a healthy connection beside it may lose packet after packet, and
// so be silent. All requests of a Transport share one record.
type congestion struct{ lastSeen atomic.Pointer[time.Time] }

// recordProgress notes that a transfer has moved bytes. waited is how long the transfer
// has spent waiting for the peer so far, which shows whether it is slow.
func (c *congestion) recordProgress(waited, timeout time.Duration) {
	if waited > timeout/5 {
		c.lastSeen.Store(new(time.Now()))
	}
}

// A waitState says which side a request is waiting for.
type waitState uint8

const (
	waitingForPeer   waitState = iota // the stall timer runs
	waitingForCaller                  // the stall timer is stopped
)

// A stallDetector cancels one request when it has waited too long for the peer.
type stallDetector struct {
	ctx        context.Context // the request runs in this context
	cancel     context.CancelCauseFunc
	timeout    time.Duration
	congestion *congestion

	mu    sync.Mutex // guards the fields below
	timer *time.Timer
	state waitState
	// silentSince is when the wait for the peer began, or when the peer last acknowledged
	// bytes.
	silentSince time.Time
	conn        *trackedConn // nil until the request has a connection
	// answered is set once the response has arrived or the request has failed. From then
	// on, reads of the request's body no longer affect the timer.
	answered bool
}

func newStallDetector(ctx context.Context, timeout time.Duration, congestion *congestion) *stallDetector {
	d := &stallDetector{timeout: timeout, congestion: congestion, state: waitingForPeer, silentSince: time.Now()}
	d.ctx, d.cancel = context.WithCancelCause(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: d.gotConn}))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.timer = time.AfterFunc(timeout, d.checkStalled)
	return d
}

func (d *stallDetector) gotConn(info httptrace.GotConnInfo) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.conn = unwrapConn(info.Conn)
}

// checkStalled runs when the timer fires. It cancels the request, unless bytes have
// moved since the timer was set or congestion explains the silence.
func (d *stallDetector) checkStalled() {
	d.mu.Lock()
	defer d.mu.Unlock()
	silence := time.Since(d.silentSince)
	if d.conn != nil {
		silence = min(silence, time.Since(d.conn.lastReceived()))
	}
	remaining := d.timeout - silence
	if seen := d.congestion.lastSeen.Load(); seen != nil {
		remaining = max(remaining, min(d.timeout-time.Since(*seen), maxTimeoutsWhenCongested*d.timeout-silence))
	}
	switch {
	case d.state == waitingForCaller:
	case remaining > 0:
		d.timer.Reset(remaining)
	default:
		d.cancel(fmt.Errorf("%w for %s", ErrStalled, d.timeout))
	}
}

// pollUpload counts the bytes that the peer acknowledges as progress, and reports them
// to the request's meter, until stop is called. Bytes acknowledged before the first
// poll do not count: even if the peer's process hangs, its kernel accepts a buffer's
// worth.
func (d *stallDetector) pollUpload() (stop func()) {
	meter := remote.MeterOf(d.ctx)
	interval := d.timeout / pollsPerTimeout
	began := time.Now()
	// d.mu guards these three variables.
	var polledConn *trackedConn
	var counted int64 // the most bytes that polledConn has reported as delivered
	var timer *time.Timer
	poll := func() (newBytes int64) {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.answered {
			return 0
		}
		timer.Reset(interval)
		if d.conn == nil {
			return 0
		}
		switch delivered := d.conn.delivered(); {
		case polledConn != d.conn:
			polledConn = d.conn
			counted = delivered
		case delivered > counted:
			newBytes = delivered - counted
			counted = delivered
			d.silentSince = time.Now()
		}
		return newBytes
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	timer = time.AfterFunc(interval, func() {
		if newBytes := poll(); newBytes > 0 {
			d.congestion.recordProgress(time.Since(began), d.timeout)
			meter.Add(newBytes)
		}
	})
	return func() { timer.Stop() }
}

func (d *stallDetector) setStateLocked(state waitState) {
	d.state = state
	if state == waitingForPeer {
		d.silentSince = time.Now()
		d.timer.Reset(d.timeout)
	} else {
		d.timer.Stop()
	}
}

// sending sets the state while the request's body is being sent.
func (d *stallDetector) sending(state waitState) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.answered {
		d.setStateLocked(state)
	}
}

// receiving sets the state once the request has been answered.
func (d *stallDetector) receiving(state waitState) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.answered = true
	d.setStateLocked(state)
}

// stallOr returns the ErrStalled with which the detector cancelled the request, in
// place of the error that the cancellation caused. Otherwise it returns err.
func (d *stallDetector) stallOr(err error) error {
	if cause := context.Cause(d.ctx); err != nil && errors.Is(cause, ErrStalled) {
		return cause
	}
	return err
}

// A requestBody stops the stall timer while the caller produces the body's bytes.
type requestBody struct {
	io.ReadCloser
	detector *stallDetector
}

func (b *requestBody) Read(p []byte) (int, error) {
	b.detector.sending(waitingForCaller)
	defer b.detector.sending(waitingForPeer)
	return b.ReadCloser.Read(p)
}

// A responseBody runs the stall timer only while the caller is in Read.
type responseBody struct {
	io.ReadCloser
	detector *stallDetector
	received int
	// waited is the time spent in Read after the first smallBody bytes. The start is not
	// counted, so that a long poll, which gets only heartbeats until there is a new
	// commit, is not mistaken for congestion.
	waited time.Duration
}

func (b *responseBody) Read(p []byte) (int, error) {
	began := time.Now()
	b.detector.receiving(waitingForPeer)
	n, err := b.ReadCloser.Read(p)
	b.detector.receiving(waitingForCaller)
	if b.received > smallBody && n > 0 {
		b.waited += time.Since(began)
		b.detector.congestion.recordProgress(b.waited, b.detector.timeout)
	}
	b.received += n
	return n, b.detector.stallOr(err)
}

func (b *responseBody) Close() error {
	defer b.detector.cancel(nil)
	return b.ReadCloser.Close()
}
