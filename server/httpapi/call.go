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

// A call is the state of one request. It travels in the request's context.
type call struct {
	route   route
	control *http.ResponseController
	token   tokenID
	grant   token.Grant
	account *account
	volume  graft.VolumeID
	err     error
}

type callKey struct{}

func callOf(ctx context.Context) *call {
	c, _ := ctx.Value(callKey{}).(*call) // Service.intercept put it there
	return c
}

// errorInterceptor records a call's error for the log, and converts it for the wire.
type errorInterceptor struct{}

func (errorInterceptor) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc { return next }

func (errorInterceptor) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

func (errorInterceptor) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		c := callOf(ctx)
		err := next(ctx, conn)
		c.extendWriteDeadline()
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

// extendWriteDeadline gives the client clientTimeout to accept the next write.
func (c *call) extendWriteDeadline() { _ = c.control.SetWriteDeadline(time.Now().Add(clientTimeout)) }

// A reply is a call's stream of response messages. It sends a heartbeat, an empty
// message, whenever nothing has been sent for the interval.
type reply[Res any] struct {
	call     *call
	interval time.Duration
	// nextHeartbeat, if set, is sent in place of the next empty message.
	nextHeartbeat atomic.Pointer[Res]

	mu     sync.Mutex                 // guards the fields below
	stream *connect.ServerStream[Res] // nil once the call has ended
	timer  *time.Timer
}

// respond runs a call's work, sends heartbeats meanwhile, and then sends the message
// that work returns.
func respond[Res any](ctx context.Context, heartbeat time.Duration, stream *connect.ServerStream[Res], work func(*reply[Res]) (*Res, error)) error {
	r := &reply[Res]{call: callOf(ctx), interval: heartbeat, stream: stream}
	r.mu.Lock()
	// A failed heartbeat needs no handling: when the client disconnects, ctx ends.
	r.timer = time.AfterFunc(r.interval, func() { _ = r.send(cmp.Or(r.nextHeartbeat.Swap(nil), new(Res))) })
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
	r.call.extendWriteDeadline()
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
