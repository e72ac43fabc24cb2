package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"graft"
)

func wantErrorText(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("the error is %v, want one with %q", err, part)
	}
}

func TestCallsShareAConnection(t *testing.T) {
	conn := dial(t, startDaemon(t, nil))
	for _, text := range []string{"", "two\nlines", strings.Repeat("larger than a socket's buffer ", 50_000)} {
		wantEcho(t, conn, text)
	}
	if conn.PID() != os.Getpid() {
		t.Errorf("the daemon's pid is %d, want %d", conn.PID(), os.Getpid())
	}
	must(t, conn.CheckRevision())
}

func TestErrorsKeepTheirTextAndKinds(t *testing.T) {
	kinds := []error{
		ErrStopping, context.Canceled, graft.ErrInvalid, graft.ErrNotFound, graft.ErrExists, graft.ErrDeleted, graft.ErrConflict,
		graft.ErrDiverged, graft.ErrGone, graft.ErrDenied, graft.ErrUnavailable, graft.ErrDamaged, graft.ErrUnsupported, graft.ErrTooLarge,
	}
	sent := []error{
		errors.New("of no kind"),
		errors.New(graft.ErrConflict.Error()), // only the text of a kind
		errors.Join(graft.ErrDenied, graft.ErrUnavailable),
		&graft.FloorError{Floor: 3},
	}
	for _, kind := range kinds {
		sent = append(sent, fmt.Errorf("push orders: %w", kind))
	}
	next := make(chan error, 1)
	conn := dial(t, startDaemon(t, func(context.Context, *Session) error { return <-next }))
	for _, want := range sent {
		next <- want
		_, got := work.Call(t.Context(), conn, None{}, nil)
		if got == nil || got.Error() != want.Error() {
			t.Fatalf("%q arrives as %v", want, got)
		}
		for _, kind := range kinds {
			if errors.Is(got, kind) != errors.Is(want, kind) {
				t.Errorf("errors.Is(%q, %q) changed to %v on the way", want, kind, errors.Is(got, kind))
			}
		}
	}
}

func TestProgressAndWarningsArriveBeforeTheReply(t *testing.T) {
	conn := dial(t, startDaemon(t, func(_ context.Context, s *Session) error {
		s.Warnf("warning %d", 1)
		s.Progress(3, 10)
		s.Warnf("warning %d", 2)
		return nil
	}))
	var events []string
	conn.Warn = func(text string) { events = append(events, text) }
	_, err := work.Call(t.Context(), conn, None{}, func(done, total int64) { events = append(events, fmt.Sprint(done, " of ", total)) })
	must(t, err)
	if want := []string{"warning 1", "3 of 10", "warning 2"}; !slices.Equal(events, want) {
		t.Errorf("got %q, want %q", events, want)
	}

	conn.Warn = nil
	_, err = work.Call(t.Context(), conn, None{}, nil)
	must(t, err)
}

func TestProgressDoesNotWaitForAWriteInProgress(t *testing.T) {
	conn := dial(t, startDaemon(t, func(_ context.Context, s *Session) error {
		// A write to a command that is suspended holds the lock like this.
		s.mu.Lock()
		defer s.mu.Unlock()
		s.Progress(1, 2)
		return nil
	}))
	_, err := work.Call(t.Context(), conn, None{}, func(int64, int64) { t.Error("the report was not dropped") })
	must(t, err)
}

func TestCanceledCallWaitsForTheDaemonToCleanUp(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var cleanedUp atomic.Bool
	conn := dial(t, startDaemon(t, func(daemonCtx context.Context, _ *Session) error {
		cancel()
		<-daemonCtx.Done()
		cleanedUp.Store(true)
		return daemonCtx.Err()
	}))
	if _, err := work.Call(ctx, conn, None{}, nil); !errors.Is(err, context.Canceled) || !cleanedUp.Load() {
		t.Errorf("the call returns %v, and cleanedUp is %v", err, cleanedUp.Load())
	}
	wantEcho(t, conn, "the connection is still usable")
}

func TestCallThatCompletesDespiteCancellationReturnsItsResult(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	conn := dial(t, startDaemon(t, func(ctx context.Context, _ *Session) error { return ctx.Err() }))
	for range 200 {
		if got, err := echo.Call(ctx, conn, "done", nil); got != "done" || err != nil {
			t.Fatalf("echo returns %q, %v", got, err)
		}
		if _, err := work.Call(t.Context(), conn, None{}, nil); err != nil {
			t.Fatalf("the cancellation reached the next call: %v", err)
		}
	}
}

func TestCallReportsWhyTheDaemonCanceledIt(t *testing.T) {
	daemonCtx, stop := context.WithCancelCause(t.Context())
	defer stop(nil)
	dir := newDir(t)
	listen(t, dir, func(socket *net.UnixConn) {
		Serve(daemonCtx, socket, echoHandlers(func(ctx context.Context, _ *Session) error {
			stop(ErrStopping)
			return ctx.Err()
		}))
	})
	if _, err := work.Call(t.Context(), dial(t, dir), None{}, nil); !errors.Is(err, ErrStopping) {
		t.Errorf("got %v, want ErrStopping", err)
	}
}

func TestHangUpCancelsTheCallAndThenRunsTheHooks(t *testing.T) {
	events := make(chan string, 2)
	conn := dial(t, startDaemon(t, func(ctx context.Context, s *Session) error {
		s.OnHangUp(func() { events <- "hook" })
		<-ctx.Done()
		events <- "call"
		return nil
	}))
	must(t, json.NewEncoder(conn.socket).Encode(request{Method: string(work), Body: []byte("{}")}))
	conn.Close()
	if len(events) != 2 || <-events != "call" {
		t.Error("Close returned before the call and then the hook had run")
	}
}

func TestStoppedDaemonIsToldFromCrashedOne(t *testing.T) {
	for _, stopped := range []bool{true, false} {
		dir := newDir(t)
		closed := make(chan struct{})
		listen(t, dir, func(socket *net.UnixConn) {
			_ = json.NewEncoder(socket).Encode(greeting{Protocol: protocol, PID: 42})
			if stopped {
				AnnounceStop(socket)
			}
			socket.Close()
			close(closed)
		})
		conn := dial(t, dir)
		<-closed
		_, err := echo.Call(t.Context(), conn, "", nil)
		if errors.Is(err, ErrStopping) != stopped {
			t.Errorf("stopped is %v, but the error is %v", stopped, err)
		}
		if !stopped {
			wantErrorText(t, err, "the daemon (pid 42) has ended; its log is "+dir.Log())
		}
	}
}

func TestDaemonOfAnotherProtocolCanOnlyBeStopped(t *testing.T) {
	conn := dial(t, startScriptedDaemon(t, `{"Protocol":2,"Revision":9,"PID":42}`, `{"Body":{}}`))
	_, err := echo.Call(t.Context(), conn, "", nil)
	wantErrorText(t, err, "the daemon (pid 42) is of another release")
	// The daemon has one reply, so this also shows that the first call sent nothing.
	_, err = Stop.Call(t.Context(), conn, None{}, nil)
	must(t, err)
}

func TestDaemonOfAnotherRevisionServesCalls(t *testing.T) {
	older := dial(t, startScriptedDaemon(t, `{"Protocol":1,"PID":42}`, `{"Body":"x"}`))
	wantErrorText(t, older.CheckRevision(), "graft daemon stop")
	wantEcho(t, older, "x")

	newer := dial(t, startScriptedDaemon(t, `{"Protocol":1,"Revision":99,"New":1}`, `{"Body":"x","New":1}`))
	must(t, newer.CheckRevision())
	wantEcho(t, newer, "x")
}

func TestBadRequestsFailAndKeepTheConnection(t *testing.T) {
	conn := dial(t, startDaemon(t, nil))
	if _, err := Method[None, None]("unknown").Call(t.Context(), conn, None{}, nil); !errors.Is(err, graft.ErrUnsupported) {
		t.Errorf("an unknown method returns %v", err)
	}
	if _, err := Method[int, string](echo).Call(t.Context(), conn, 7, nil); !errors.Is(err, graft.ErrInvalid) {
		t.Errorf("a request of the wrong type returns %v", err)
	}
	wantEcho(t, conn, "still usable")
}

func TestLineThatIsNoRequestEndsOnlyItsConnection(t *testing.T) {
	dir := startDaemon(t, nil)
	other := dial(t, dir)
	for _, line := range []string{"hello\n", "[1]\n", `{"Method":7}` + "\n"} {
		conn := dial(t, dir)
		_, err := io.WriteString(conn.socket, line)
		must(t, err)
		if err := conn.in.Decode(new(reply)); !errors.Is(err, io.EOF) {
			t.Errorf("after %q, reading gives %v, want EOF", line, err)
		}
	}
	wantEcho(t, other, "unaffected")
}

func TestBadReplyIsNeverSuccess(t *testing.T) {
	for _, line := range []string{"hello", "{}", `{"Body":"no number"}`, `{"Progress":"x"}`} {
		conn := dial(t, startScriptedDaemon(t, `{"Protocol":1}`, line))
		if lsn, err := Push.Call(t.Context(), conn, PushRequest{}, nil); err == nil {
			t.Errorf("the reply %q counts as a push to commit %d", line, lsn)
		}
	}
}
