package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"graft"
	"graft/internal/token"
	"graft/remote/wire"
)

// A call is one request, from the gate to the log.
type call struct {
	route   route
	control *http.ResponseController
	token   tokenID
	grant   token.Grant
	meter   *meter
	volume  graft.VolumeID
	err     error
}

type callKey struct{}

func callOf(ctx context.Context) *call {
	c, _ := ctx.Value(callKey{}).(*call) // the gate put it there
	return c
}

// failures records a call's error, and puts it in its form for the wire.
type failures struct{}

func (failures) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc { return next }

func (failures) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

func (failures) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		c := callOf(ctx)
		err := next(ctx, conn)
		c.expectProgress()
		switch code := connect.CodeOf(err); {
		case err == nil:
			return nil
		case code == connect.CodeResourceExhausted:
			err = c.route.errTooLarge()
		case ctx.Err() != nil:
			err = fmt.Errorf("%w: %w", graft.ErrUnavailable, ctx.Err())
		case code == connect.CodeInvalidArgument, code == connect.CodeUnimplemented:
			err = fmt.Errorf("%w: bad message: %w", graft.ErrInvalid, errors.Unwrap(err))
		}
		c.err = err
		return wire.FromError(err)
	}
}

// expectProgress gives the client a while to take the next write.
func (c *call) expectProgress() { _ = c.control.SetWriteDeadline(time.Now().Add(clientPatience)) }

// A reply is a call's stream of messages, with heartbeats between them.
type reply[Res any] struct {
	call     *call
	interval time.Duration
	// news, if set, goes out as the next heartbeat.
	news atomic.Pointer[Res]

	mu     sync.Mutex                 // guards the fields below
	stream *connect.ServerStream[Res] // nil once the call has ended
	timer  *time.Timer
}

// answer runs a call's work, and sends the message that it returns.
func answer[Res any](ctx context.Context, s *Service, stream *connect.ServerStream[Res], work func(*reply[Res]) (*Res, error)) error {
	r := &reply[Res]{call: callOf(ctx), interval: s.opts.Heartbeat, stream: stream}
	r.mu.Lock()
	// A client that has gone ends the work through ctx.
	r.timer = time.AfterFunc(r.interval, func() { _ = r.send(cmp.Or(r.news.Swap(nil), new(Res))) })
	r.mu.Unlock()
	defer r.end()
	last, err := work(r)
	if err != nil {
		return err
	}
	return r.send(last)
}

func (r *reply[Res]) send(m *Res) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stream == nil {
		return nil
	}
	r.call.expectProgress()
	defer r.timer.Reset(r.interval)
	if err := r.stream.Send(m); err != nil {
		return fmt.Errorf("%w: the client takes no more: %s", graft.ErrUnavailable, err.Error())
	}
	return nil
}

func (r *reply[Res]) end() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stream = nil
	r.timer.Stop()
}
