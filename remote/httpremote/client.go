// Package httpremote is the remote.Remote of a Graft server.
package httpremote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/sync/semaphore"
	"google.golang.org/protobuf/proto"

	"graft"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
	"graft/remote/wire/wireconnect"
)

// maxAnswer bounds one message. The largest are the sets of pages of a graft.
const maxAnswer = 1 << 30

// Options say where a server is, and how to reach it.
type Options struct {
	// Metastore is the server's URL.
	Metastore *url.URL
	// Pagestore is nil unless that role has another URL.
	Pagestore   *url.URL
	Credentials remote.Credentials
	// Patience is transport.Patience if zero.
	Patience time.Duration
}

type client struct {
	meta      wireconnect.MetastoreClient
	pages     wireconnect.PagestoreClient
	transport *transport.Transport
	uploading *semaphore.Weighted // in pages, over all calls
	// Small uploads have a pacer of their own, so as not to wait for large ones.
	small, bulk *transport.Pacer
}

// New returns a server's remote. It makes no request.
func New(opts Options) (remote.Remote, error) {
	rt, err := transport.New(opts.Credentials.RootCAs, cmp.Or(opts.Patience, transport.Patience))
	if err != nil {
		return nil, err
	}
	via := caller{transport: rt, token: opts.Credentials.Token}
	options := connect.WithClientOptions(connect.WithReadMaxBytes(maxAnswer), connect.WithAcceptCompression("gzip", nil, nil))
	return &client{
		meta:      wireconnect.NewMetastoreClient(via, opts.Metastore.String(), options),
		pages:     wireconnect.NewPagestoreClient(via, cmp.Or(opts.Pagestore, opts.Metastore).String(), options),
		transport: rt,
		uploading: semaphore.NewWeighted(2 * uploadsPerCall * wire.MaxWritePages),
		small:     transport.NewPacer(),
		bulk:      transport.NewPacer(),
	}, nil
}

func (c *client) Close() error {
	c.transport.CloseIdleConnections()
	return nil
}

type rpc[Req, Res any] = func(context.Context, *connect.Request[Req]) (*connect.ServerStreamForClient[Res], error)

type message[T any] interface {
	*T
	proto.Message
}

// ask makes a call, with retries, and returns the merge of its messages.
func ask[Req, Res any, M message[Res]](ctx context.Context, method rpc[Req, Res], req *Req) (M, error) {
	return askAndWatch[Req, Res, M](ctx, method, req, func(*Res) {})
}

// askAndWatch is ask, but also shows each message to watch.
func askAndWatch[Req, Res any, M message[Res]](ctx context.Context, method rpc[Req, Res], req *Req, watch func(*Res)) (answer M, err error) {
	err = transport.Retry(ctx, func() error {
		answer = new(Res)
		return stream(ctx, method, req, func(m *Res) error {
			watch(m)
			proto.Merge(answer, M(m))
			return nil
		})
	})
	return answer, err
}

// stream makes one try of a call, and hands each message to each.
func stream[Req, Res any](ctx context.Context, method rpc[Req, Res], req *Req, each func(*Res) error) error {
	var try attempt
	tryCtx, cancel := context.WithCancel(context.WithValue(ctx, attemptKey{}, &try))
	messages, err := method(tryCtx, connect.NewRequest(req))
	if err != nil {
		cancel()
		return try.classify(ctx, err)
	}
	defer messages.Close()
	// Close reads to the end of the stream, unless that is cancelled.
	defer cancel()
	for messages.Receive() {
		if err := each(messages.Msg()); err != nil {
			return err
		}
	}
	if err := messages.Err(); err != nil {
		return try.classify(ctx, err)
	}
	// Read to its end, the connection can be used again.
	_ = messages.Close()
	return nil
}

// An attempt is what HTTP saw of one try, which Connect's errors do not keep.
type attempt struct {
	host    string
	failure error
	status  int
	busy    error // the answer had a Retry-After
	foreign bool  // the answer was not in the protocol
}

type attemptKey struct{}

// A caller follows no redirect, which would carry the token elsewhere.
type caller struct {
	transport *transport.Transport
	token     string
}

func (c caller) Do(req *http.Request) (*http.Response, error) {
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	resp, err := c.transport.RoundTrip(req)
	if try, ok := req.Context().Value(attemptKey{}).(*attempt); ok {
		try.host, try.failure = req.URL.Host, err
		if err == nil {
			try.status, try.busy = resp.StatusCode, transport.AskedToWait(req.URL.Host, resp)
			try.foreign = resp.Header.Get("Content-Type") != req.Header.Get("Content-Type")
		}
	}
	return resp, err
}

func (a *attempt) classify(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if sent := wire.ToError(err); sent != nil {
		return sent
	}
	if a.host == "" {
		return fmt.Errorf("%w: %s", graft.ErrInvalid, transport.Printable(err.Error()))
	}
	if a.failure != nil || a.status == http.StatusOK && !a.foreign {
		return transport.Failure(ctx, a.host, cmp.Or(a.failure, errors.Unwrap(err), err))
	}
	said := fmt.Sprintf("%s answered %d %s", a.host, a.status, http.StatusText(a.status))
	switch {
	case a.busy != nil:
		return a.busy
	case a.status == http.StatusNotFound: // as a proxy answers while the server is away
		return fmt.Errorf("%w: %s, which no Graft server does: check the URL, and any proxy before it", graft.ErrUnavailable, said)
	case a.status == http.StatusTooManyRequests:
		return fmt.Errorf("%w: %w: %s", graft.ErrUnavailable, transport.ErrBusy, said)
	case a.status >= 500, a.status == http.StatusRequestTimeout:
		return fmt.Errorf("%w: %s", graft.ErrUnavailable, said)
	case a.status == http.StatusUnauthorized, a.status == http.StatusForbidden:
		return fmt.Errorf("%w: %s, as a proxy or an S3 server would, but no Graft server", graft.ErrDenied, said)
	case a.status == http.StatusRequestEntityTooLarge:
		return fmt.Errorf("%w: %s: raise the proxy's limit on a request's body", graft.ErrTooLarge, said)
	}
	return fmt.Errorf("%w: %s, which no Graft server does: check the URL, and whether it needs https://", graft.ErrInvalid, said)
}
