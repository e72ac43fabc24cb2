package httpremote

import (
	"context"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"graft/internal/transport"
)

// An rpc is a method of a generated client. Every method returns a stream.
type rpc[Req, Res any] = func(context.Context, *connect.Request[Req]) (*connect.ServerStreamForClient[Res], error)

type message[T any] interface {
	*T
	proto.Message
}

// call calls a method with retries, and returns its messages merged into one.
func call[Req, Res any, M message[Res]](ctx context.Context, method rpc[Req, Res], req *Req) (M, error) {
	return callAndObserve[Req, Res, M](ctx, method, req, func(*Res) {})
}

// callAndObserve is like call, but also passes each message to observe as it arrives.
func callAndObserve[Req, Res any, M message[Res]](ctx context.Context, method rpc[Req, Res], req *Req, observe func(*Res)) (response M, err error) {
	err = transport.Retry(ctx, func() error {
		response = new(Res)
		return stream(ctx, method, req, func(m *Res) error {
			observe(m)
			proto.Merge(response, M(m))
			return nil
		})
	})
	return response, err
}

// stream calls a method once, with no retries, and passes every message to each.
func stream[Req, Res any](ctx context.Context, method rpc[Req, Res], req *Req, each func(*Res) error) error {
	var result httpResult
	streamCtx, cancel := context.WithCancel(context.WithValue(ctx, httpResultKey{}, &result))
	messages, err := method(streamCtx, connect.NewRequest(req))
	if err != nil {
		cancel()
		return result.classify(ctx, err)
	}
	defer messages.Close()
	// On an early return, cancel must run before Close, which would otherwise read the
	// stream to its end.
	defer cancel()
	for messages.Receive() {
		if err := each(messages.Msg()); err != nil {
			return err
		}
	}
	if err := messages.Err(); err != nil {
		return result.classify(ctx, err)
	}
	// Closing a finished stream before cancel lets the connection be reused.
	_ = messages.Close()
	return nil
}
