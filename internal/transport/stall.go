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
	// An upload's connection is asked this often, within the patience, how far
	// it has come.
	pollsPerPatience = 40
	// smallBody crosses any usable link well within the patience.
	smallBody = 16 << 10
	// congestedPatiences is the longest wait on a congested link, in patiences:
	// two minutes, which is TCP's longest pause.
	congestedPatiences = 12
)

// congestion is when a transfer that was taking long last moved. Beside such a
// one, a healthy connection may lose packet after packet, and so fall silent.
type congestion struct{ seen atomic.Pointer[time.Time] }

// moved takes note of a transfer that has moved bytes, after waits of that length.
func (c *congestion) moved(waited, patience time.Duration) {
	if waited > patience/5 {
		c.seen.Store(new(time.Now()))
	}
}

// A watch times the waits for the peer within one request.
type watch struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	patience time.Duration
	link     *congestion

	mu       sync.Mutex // guards the fields below
	timer    *time.Timer
	waiting  bool      // for the peer, not for the caller
	since    time.Time // when the wait began, or the peer last took bytes
	conn     *conn     // nil until the request has one
	answered bool
}

func newWatch(ctx context.Context, patience time.Duration, link *congestion) *watch {
	w := &watch{patience: patience, link: link, waiting: true, since: time.Now()}
	w.ctx, w.cancel = context.WithCancelCause(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: w.connected}))
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(patience, w.expire)
	return w
}

func (w *watch) connected(info httptrace.GotConnInfo) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conn = connBelow(info.Conn)
}

// expire ends the request, unless bytes have moved since the timer was set.
func (w *watch) expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	silence := time.Since(w.since)
	if w.conn != nil {
		silence = min(silence, time.Since(w.conn.lastHeard()))
	}
	left := w.patience - silence
	if seen := w.link.seen.Load(); seen != nil {
		left = max(left, min(w.patience-time.Since(*seen), congestedPatiences*w.patience-silence))
	}
	switch {
	case !w.waiting:
	case left > 0:
		w.timer.Reset(left)
	default:
		w.cancel(fmt.Errorf("%w for %s", ErrStalled, w.patience))
	}
}

// followUpload takes note of the bytes that the peer acknowledges, until stop is
// called. Those before the first poll are left out, as the kernel of a peer that
// hangs takes as many.
func (w *watch) followUpload() (stop func()) {
	meter, interval := remote.MeterOf(w.ctx), w.patience/pollsPerPatience
	began := time.Now()
	var polled *conn
	var furthest int64
	var timer *time.Timer
	poll := func() (gain int64) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.answered {
			return 0
		}
		timer.Reset(interval)
		if w.conn == nil {
			return 0
		}
		switch delivered := w.conn.delivered(); {
		case polled != w.conn:
			polled, furthest = w.conn, delivered
		case delivered > furthest:
			gain, furthest, w.since = delivered-furthest, delivered, time.Now()
		}
		return gain
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	timer = time.AfterFunc(interval, func() {
		if gain := poll(); gain > 0 {
			w.link.moved(time.Since(began), w.patience)
			meter.Add(gain)
		}
	})
	return func() { timer.Stop() }
}

func (w *watch) waitLocked(forPeer bool) {
	w.waiting = forPeer
	if forPeer {
		w.since = time.Now()
		w.timer.Reset(w.patience)
	} else {
		w.timer.Stop()
	}
}

func (w *watch) sending(waitsForPeer bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.answered {
		w.waitLocked(waitsForPeer)
	}
}

func (w *watch) receiving(waitsForPeer bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answered = true
	w.waitLocked(waitsForPeer)
}

func (w *watch) explain(err error) error {
	if cause := context.Cause(w.ctx); err != nil && errors.Is(cause, ErrStalled) {
		return cause
	}
	return err
}

type sentBody struct {
	io.ReadCloser
	watch *watch
}

func (b *sentBody) Read(p []byte) (int, error) {
	b.watch.sending(false)
	defer b.watch.sending(true)
	return b.ReadCloser.Read(p)
}

type receivedBody struct {
	io.ReadCloser
	watch *watch
	size  int
	// waited begins after a smallBody, so that a wait for news is no congestion.
	waited time.Duration
}

func (b *receivedBody) Read(p []byte) (int, error) {
	began := time.Now()
	b.watch.receiving(true)
	n, err := b.ReadCloser.Read(p)
	b.watch.receiving(false)
	if b.size > smallBody && n > 0 {
		b.waited += time.Since(began)
		b.watch.link.moved(b.waited, b.watch.patience)
	}
	b.size += n
	return n, b.watch.explain(err)
}

func (b *receivedBody) Close() error {
	defer b.watch.cancel(nil)
	return b.ReadCloser.Close()
}
