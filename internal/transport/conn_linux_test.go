package transport

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"graft/remote"
)

// A smallBufferListener gives its connections a small receive buffer, so that they
// acknowledge little more than the handler has read.
type smallBufferListener struct{ net.Listener }

func (l smallBufferListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err == nil {
		err = c.(*net.TCPConn).SetReadBuffer(32 << 10)
	}
	return c, err
}

// The sender's kernel accepts the whole body at once, long before the peer has it. Only
// the acknowledgements tell a slow peer from one that has stopped.
func TestAnUploadMovesWhileThePeerAcknowledges(t *testing.T) {
	const timeout, piece, pieces = 2 * time.Second, 16 << 10, 64
	for name, c := range map[string]struct {
		piecesRead int
		want       error
	}{"slow peer": {pieces, nil}, "peer that stops": {pieces / 4, ErrStalled}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ended := make(chan struct{})
			peer := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				for range c.piecesRead {
					time.Sleep(2 * timeout / pieces)
					_, _ = io.CopyN(io.Discard, r.Body, piece)
				}
				if c.piecesRead < pieces {
					<-ended
				}
			}))
			peer.Listener = smallBufferListener{peer.Listener}
			peer.Start()
			defer peer.Close()
			defer close(ended)

			rt, _ := New("", timeout)
			defer rt.CloseIdleConnections()
			var moved atomic.Int64
			ctx := remote.WithMeter(t.Context(), func(bytes int64) { moved.Add(bytes) })
			req, _ := http.NewRequestWithContext(ctx, http.MethodPut, peer.URL, bytes.NewReader(make([]byte, pieces*piece)))
			resp, err := rt.RoundTrip(req)
			if err == nil {
				_ = resp.Body.Close()
			}
			if most := int64(c.piecesRead+8) * piece; !errors.Is(err, c.want) || moved.Load() > most || err == nil && moved.Load() == 0 {
				t.Errorf("got %v with %d bytes moved, want %v with at most %d", err, moved.Load(), c.want, most)
			}
		})
	}
}
