package daemon

import (
	"context"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"graft/cmd/internal/control"
)

func always(a activity) func() activity { return func() activity { return a } }

// newSocket returns a Unix socket that is connected to nothing.
func newSocket(t *testing.T) *net.UnixConn {
	t.Helper()
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	must(t, err)
	file := os.NewFile(uintptr(fd), "socket")
	defer file.Close()
	conn, err := net.FileConn(file)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn.(*net.UnixConn)
}

func isClosed(socket *net.UnixConn) bool {
	return errors.Is(socket.SetDeadline(time.Time{}), net.ErrClosed)
}

func wantStopping(t *testing.T, l *lifecycle, want bool) {
	t.Helper()
	if got := errors.Is(context.Cause(l.ctx), control.ErrStopping); got != want {
		t.Fatalf("stopping is %v, want %v", got, want)
	}
}

func TestDaemonStopsWhenItsLastSessionEnds(t *testing.T) {
	l := newLifecycle()
	first := newSocket(t)
	last := newSocket(t)
	l.beginSession(first)
	l.beginSession(last)

	l.endSession(first, always(idle))
	wantStopping(t, l, false)
	if !isClosed(first) {
		t.Error("a command waits for a daemon that keeps running")
	}
	l.endSession(last, always(idle))
	wantStopping(t, l, true)
	if isClosed(last) {
		t.Error("the last command can return before the daemon has exited")
	}
}

func TestSessionDuringTheIdleCheckKeepsTheDaemon(t *testing.T) {
	l := newLifecycle()
	l.stopIfIdle(func() activity {
		// This command mounts a volume, just too late for the answer below.
		socket := newSocket(t)
		l.beginSession(socket)
		l.endSession(socket, always(serving))
		return idle
	})
	wantStopping(t, l, false)
}

func TestDaemonStopsAfterItsMountsAndPushes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLifecycle()
		var current atomic.Value
		current.Store(serving)
		go l.stopWhenIdle(func() activity { return current.Load().(activity) })
		time.Sleep(time.Hour)
		wantStopping(t, l, false)

		current.Store(pushing)
		l.recheckIdle()
		time.Sleep(time.Hour)
		wantStopping(t, l, false)

		current.Store(idle)
		time.Sleep(2 * pushPollInterval)
		wantStopping(t, l, true)
	})
}

func TestStoppingWaitsForCallsAndRefusesNewOnes(t *testing.T) {
	socket := newSocket(t)
	synctest.Test(t, func(t *testing.T) {
		l := newLifecycle()
		l.beginCall()
		l.stop()
		if l.beginCall() || l.beginSession(socket) {
			t.Fatal("a call or a session began after the stop")
		}
		start := time.Now()
		time.AfterFunc(time.Minute, l.endCall)
		l.awaitCalls()
		if time.Since(start) != time.Minute {
			t.Error("the shutdown did not wait for the call in progress")
		}
	})
}
