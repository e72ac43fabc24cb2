package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"graft"
	"graft/cmd/internal/datadir"
)

// getenv returns a variable of a spawned daemon's environment.
const getenv Method[string, string] = "getenv"

// TestMain makes the test binary act as the daemon when Connect spawns it.
func TestMain(m *testing.M) {
	if slices.Contains(os.Args, "--"+SpawnedFlag) {
		runSpawnedDaemon(datadir.Dir(os.Args[slices.Index(os.Args, "--data-dir")+1]))
	}
	os.Exit(m.Run())
}

// runSpawnedDaemon serves until Stop is called, or its first connection closes. The file
// "fail" in the directory makes it fail to start.
func runSpawnedDaemon(dir datadir.Dir) {
	lock, first, err := Inherit()
	failure, _ := os.ReadFile(dir.Path("fail"))
	if err != nil || string(failure) == "silently" {
		os.Exit(1)
	}
	listener, err := Listen(dir)
	if len(failure) > 0 {
		err = fmt.Errorf("%w: %s", graft.ErrDamaged, failure)
	}
	if err != nil {
		ReportStartFailure(first, err)
		os.Exit(1)
	}
	PublishPID(lock)
	handlers := Handlers{}
	getenv.Handle(handlers, func(_ context.Context, _ *Session, name string) (string, error) { return os.Getenv(name), nil })
	Stop.Handle(handlers, func(_ context.Context, s *Session, _ None) (None, error) {
		s.Warnf("stopping")
		// Like the real daemon, this one closes the connection before it has exited.
		s.OnHangUp(func() { time.AfterFunc(50*time.Millisecond, func() { os.Exit(0) }) })
		return None{}, nil
	})
	go func() {
		for {
			socket, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			go func() {
				Serve(context.Background(), socket, handlers)
				socket.Close()
			}()
		}
	}()
	Serve(context.Background(), first, handlers)
	lock.Close()
	os.Exit(0)
}

func connect(t *testing.T, dir datadir.Dir) *Conn {
	t.Helper()
	conn, err := Connect(t.Context(), dir)
	must(t, err)
	t.Cleanup(conn.Close)
	return conn
}

func TestConnectSpawnsOneDaemonWithoutTheCallersEnvironment(t *testing.T) {
	t.Setenv("GRAFT_TOKEN", "secret")
	t.Setenv("GOGC", "77")
	dir := newDir(t)
	conn := connect(t, dir)
	if second := connect(t, dir); conn.PID() == os.Getpid() || second.PID() != conn.PID() {
		t.Errorf("the pids are %d and %d, and the test's is %d", conn.PID(), second.PID(), os.Getpid())
	}
	if _, err := dir.Lock(); !errors.Is(err, datadir.ErrLocked) {
		t.Errorf("the daemon does not hold the lock: %v", err)
	}
	for name, want := range map[string]string{"GRAFT_TOKEN": "", "GOGC": "77"} {
		if got, err := getenv.Call(t.Context(), conn, name, nil); got != want || err != nil {
			t.Errorf("the daemon's %s is %q, %v; want %q", name, got, err, want)
		}
	}
}

func TestConnectReportsWhyTheDaemonDidNotStart(t *testing.T) {
	for failure, want := range map[string]string{"bad index": "bad index", "silently": "the daemon ended as it started"} {
		dir := newDir(t)
		must(t, os.WriteFile(dir.Path("fail"), []byte(failure), 0o600))
		_, err := Connect(t.Context(), dir)
		wantErrorText(t, err, want)
	}
}

func TestStopDaemonReturnsAfterTheProcessHasExited(t *testing.T) {
	dir := newDir(t)
	must(t, os.Mkdir(dir.Path("index"), 0o700))
	if stopped, err := StopDaemon(t.Context(), dir, nil); stopped || err != nil {
		t.Fatalf("with no daemon, StopDaemon returns %v, %v", stopped, err)
	}

	pid := connect(t, dir).PID()
	must(t, AbortMountsIfKilled(dir)) // must leave a healthy daemon alone
	var warning string
	stopped, err := StopDaemon(t.Context(), dir, func(text string) { warning = text })
	if !stopped || err != nil || warning != "stopping" || isRunning(pid) {
		t.Errorf("StopDaemon returns %v, %v with the warning %q, and isRunning is %v", stopped, err, warning, isRunning(pid))
	}
}

func TestDialFindsNoDaemon(t *testing.T) {
	staleSocket := newDir(t)
	listener, err := Listen(staleSocket)
	must(t, err)
	listener.Close()
	exiting := newDir(t)
	listen(t, exiting, func(*net.UnixConn) {})

	for name, dir := range map[string]datadir.Dir{
		"no socket":    newDir(t),
		"stale socket": staleSocket,
		"no greeting":  exiting,
		"bad greeting": startScriptedDaemon(t, "hello"),
	} {
		if _, err := Dial(t.Context(), dir); !errors.Is(err, ErrNoDaemon) {
			t.Errorf("%s: got %v, want ErrNoDaemon", name, err)
		}
	}
}

func TestDialStopsWaitingForTheGreetingWhenCanceled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	dir := newDir(t)
	listen(t, dir, func(socket *net.UnixConn) {
		cancel()
		_, _ = io.Copy(io.Discard, socket)
	})
	if _, err := Dial(ctx, dir); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want context.Canceled", err)
	}
}

func TestDialOrLockWaitsForADaemonThatIsExiting(t *testing.T) {
	dir := newDir(t)
	held, err := dir.Lock()
	must(t, err)
	// The daemon turns three attempts away, and only then releases its lock.
	attempts := make(chan struct{}, 2)
	listen(t, dir, func(*net.UnixConn) {
		select {
		case attempts <- struct{}{}:
		default:
			held.Close()
		}
	})
	conn, lock, err := DialOrLock(t.Context(), dir)
	if conn != nil || lock == nil || err != nil {
		t.Fatalf("got %v, %v, %v; want the lock", conn, lock, err)
	}
	defer lock.Close()

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, second, err := DialOrLock(ctx, dir); second != nil || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("while the lock is held, got %v, %v", second, err)
	}
}

func TestSocketIsPrivateAndWorksInALongPath(t *testing.T) {
	dir := datadir.Dir(newDir(t).Path(strings.Repeat("x", 200)))
	must(t, dir.Make())
	listen(t, dir, func(socket *net.UnixConn) { Serve(context.Background(), socket, echoHandlers(nil)) })
	wantEcho(t, dial(t, dir), "reached")
	info, err := os.Stat(dir.Path(socketName))
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("the socket's mode is %v", info.Mode())
	}
}
