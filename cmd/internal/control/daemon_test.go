package control

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"sync"
	"testing"

	"graft/cmd/internal/datadir"
)

// The methods that only the tests' daemons serve.
const (
	echo Method[string, string] = "echo"
	work Method[None, None]     = "work"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newDir(t *testing.T) datadir.Dir {
	t.Helper()
	dir, err := datadir.Resolve(t.TempDir())
	must(t, err)
	return dir
}

// listen calls serve for each connection to dir's socket, until the test ends.
func listen(t *testing.T, dir datadir.Dir, serve func(*net.UnixConn)) {
	t.Helper()
	listener, err := Listen(dir)
	must(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			socket, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			running.Go(func() {
				defer socket.Close()
				serve(socket)
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		running.Wait()
	})
}

// echoHandlers serve echo, and serve work with the given function.
func echoHandlers(serveWork func(context.Context, *Session) error) Handlers {
	handlers := Handlers{}
	echo.Handle(handlers, func(_ context.Context, _ *Session, text string) (string, error) { return text, nil })
	work.Handle(handlers, func(ctx context.Context, s *Session, _ None) (None, error) { return None{}, serveWork(ctx, s) })
	return handlers
}

// startDaemon serves echoHandlers in a new directory.
func startDaemon(t *testing.T, serveWork func(context.Context, *Session) error) datadir.Dir {
	t.Helper()
	dir := newDir(t)
	listen(t, dir, func(socket *net.UnixConn) { Serve(context.Background(), socket, echoHandlers(serveWork)) })
	return dir
}

// startScriptedDaemon sends a greeting to each command, and answers its first requests with
// the given lines. It closes the connection at the next request.
func startScriptedDaemon(t *testing.T, greetingLine string, replyLines ...string) datadir.Dir {
	t.Helper()
	dir := newDir(t)
	listen(t, dir, func(socket *net.UnixConn) {
		_, _ = io.WriteString(socket, greetingLine+"\n")
		in := json.NewDecoder(socket)
		for i := 0; in.Decode(new(request)) == nil && i < len(replyLines); i++ {
			_, _ = io.WriteString(socket, replyLines[i]+"\n")
		}
	})
	return dir
}

func dial(t *testing.T, dir datadir.Dir) *Conn {
	t.Helper()
	conn, err := Dial(t.Context(), dir)
	must(t, err)
	t.Cleanup(conn.Close)
	return conn
}

func wantEcho(t *testing.T, conn *Conn, text string) {
	t.Helper()
	if got, err := echo.Call(t.Context(), conn, text, nil); got != text || err != nil {
		t.Fatalf("echo returns %.40q, %v; want %.40q", got, err, text)
	}
}
