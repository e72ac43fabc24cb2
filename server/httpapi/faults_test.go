package httpapi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graft"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/httpremote"
	"graft/remote/wire"
)

func TestHeartbeatsKeepALongCallAlive(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	for heartbeat, outcome := range map[time.Duration]error{10 * time.Millisecond: nil, time.Hour: transport.ErrStalled} {
		backend := newBlockingRemote(t)
		client := connectWith(t, httpremote.Options{Metastore: listen(t, New(backend, Options{Heartbeat: heartbeat})), StallTimeout: timeout})
		if outcome == nil {
			time.AfterFunc(5*timeout/2, func() { close(backend.unblock) })
		} else {
			defer close(backend.unblock)
		}
		want(t, errorOf(client.List(t.Context())), outcome)
	}
}

// A truncatingWriter accepts a number of bytes, and then fails.
type truncatingWriter struct {
	http.ResponseWriter
	left int
}

func (w *truncatingWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

func (w *truncatingWriter) Write(p []byte) (int, error) {
	w.left -= len(p)
	if w.left < 0 {
		return 0, io.ErrClosedPipe
	}
	return w.ResponseWriter.Write(p)
}

func TestCallsSurviveTruncatedResponses(t *testing.T) {
	service := New(newBackend(t), Options{})
	var seen sync.Map
	var reads atomic.Int32
	client := clientOf(t, listen(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		truncating := &truncatingWriter{w, 300 << 10}
		if strings.HasSuffix(r.URL.Path, "ReadPages") {
			reads.Add(1)
		} else if _, again := seen.LoadOrStore(fmt.Sprint(r.URL.Path, r.ContentLength), true); !again {
			truncating.left = 0 // the call takes effect, and its answer is lost
		}
		// Every other broken stream ends cleanly, as it does behind some proxies.
		service.ServeHTTP(truncating, r)
		if truncating.left < 0 && reads.Load()%2 == 0 {
			panic(http.ErrAbortHandler)
		}
	})), "")
	at := newVolume(t, client, "name", 2*wire.MaxWritePages+1)
	wantPages(t, client, at)
	if at.LSN != 1 || reads.Load() < 20 {
		t.Errorf("commit %d was read in %d calls", at.LSN, reads.Load())
	}
}

func TestStoppingFinishesCallsAndEndsLongPolls(t *testing.T) {
	t.Parallel()
	backend := newBlockingRemote(t)
	listener := must(ListenConfig{Address: "127.0.0.1:0"}.Listen())
	at := &url.URL{Scheme: "http", Host: listener.Addr().String()}
	base := newVolume(t, backend, "", 1)
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error)
	listed := make(chan error)
	pulled := make(chan error)
	client := clientOf(t, at, "")
	go func() { served <- New(backend, Options{}).Serve(ctx, listener) }()
	go func() { listed <- errorOf(client.List(t.Context())) }()
	go func() {
		pulled <- errorOf(client.PullGraft(t.Context(), remote.PullRequest{From: base, Wait: time.Hour}))
	}()
	<-backend.entered
	awaitMetric(t, at, `graft_server_calls_in_flight{call="PullGraft"} 1`)

	stop()
	want(t, <-pulled, graft.ErrUnavailable)
	close(backend.unblock)
	want(t, <-listed, nil)
	want(t, <-served, nil)
}

type failingRemote struct {
	remote.Remote
	err error
}

func (r failingRemote) List(context.Context) ([]remote.Listing, error) { return nil, r.err }

func TestErrorsKeepTheirKindsAndText(t *testing.T) {
	t.Parallel()
	kinds := []error{
		graft.ErrInvalid, graft.ErrNotFound, graft.ErrExists, graft.ErrDeleted, graft.ErrConflict, graft.ErrDiverged,
		graft.ErrGone, graft.ErrDenied, graft.ErrUnavailable, graft.ErrDamaged, graft.ErrUnsupported, graft.ErrTooLarge,
	}
	for _, kind := range append(kinds, &graft.FloorError{Floor: 7}, fmt.Errorf("%w: %w", graft.ErrConflict, graft.ErrGone)) {
		sent := fmt.Errorf("the cause: %w", kind)
		got := errorOf(clientOf(t, listen(t, New(failingRemote{err: sent}, Options{})), "").List(t.Context()))
		for _, other := range kinds {
			if errors.Is(got, other) != errors.Is(sent, other) || got.Error() != sent.Error() {
				t.Errorf("%q became %q, which differs in being %q", sent, got, other)
			}
		}
		floor, ok := errors.AsType[*graft.FloorError](got)
		if ok != errors.As(sent, new(*graft.FloorError)) || ok && floor.Floor != 7 {
			t.Errorf("%q came with the floor %v", sent, floor)
		}
	}
}

func TestPlainHTTPErrorsGetAKind(t *testing.T) {
	t.Parallel()
	for status, kind := range map[int]error{
		http.StatusOK: graft.ErrInvalid, http.StatusNotFound: graft.ErrUnavailable, http.StatusFound: graft.ErrInvalid,
		http.StatusForbidden: graft.ErrDenied, http.StatusRequestEntityTooLarge: graft.ErrTooLarge, http.StatusBadGateway: graft.ErrUnavailable,
	} {
		at := listen(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "\x1b[2J", status) }))
		err := errorOf(clientOf(t, at, "").List(t.Context()))
		want(t, err, kind)
		if !strings.Contains(err.Error(), http.StatusText(status)) || strings.Contains(err.Error(), "\x1b") {
			t.Errorf("%q", err)
		}
	}
}
