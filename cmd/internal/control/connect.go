package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"graft/cmd/internal/datadir"
	"graft/internal/retry"
)

const (
	// connectTimeout is how long a command waits for a daemon that is recovering its
	// volumes at startup, or is shutting down.
	connectTimeout = 2 * time.Minute
	// exitTimeout is how long StopDaemon waits for the process to exit once it has
	// closed the connection.
	exitTimeout = 5 * time.Second
)

// Dial connects to dir's daemon, and fails if none is running.
func Dial(ctx context.Context, dir datadir.Dir) (*Conn, error) {
	// Root may connect to any user's daemon. spawn refuses to start one for them.
	if err := dir.CheckOwner(); err != nil && os.Geteuid() != 0 {
		return nil, err
	}
	if err := awaitKilledDaemon(ctx, dir); err != nil {
		return nil, err
	}
	var socket *net.UnixConn
	err := withSocketAddr(dir, func(addr *net.UnixAddr) (err error) {
		socket, err = net.DialUnix("unix", nil, addr)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("the data directory %s is not yours: %w", dir, err)
	case err != nil:
		return nil, ErrNoDaemon
	}
	return readGreeting(ctx, dir, socket)
}

// DialOrLock returns either a connection to dir's daemon, or the directory's lock if
// there is no daemon. While a daemon is starting or exiting, it holds the lock and
// does not answer, so DialOrLock waits.
func DialOrLock(ctx context.Context, dir datadir.Dir) (*Conn, *os.File, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, connectTimeout, fmt.Errorf("the daemon of %s does not answer; its log is %s", dir, dir.Log()))
	defer cancel()
	for range retry.Attempts(ctx, retry.Backoff{First: time.Millisecond, Max: 20 * time.Millisecond}) {
		if conn, err := Dial(ctx, dir); !errors.Is(err, ErrNoDaemon) {
			return conn, nil, err
		}
		if err := dir.Make(); err != nil {
			return nil, nil, err
		}
		if lock, err := dir.Lock(); !errors.Is(err, datadir.ErrLocked) {
			return nil, lock, err
		}
	}
	return nil, nil, context.Cause(ctx)
}

// Connect returns a connection to dir's daemon, and starts one if none is running.
func Connect(ctx context.Context, dir datadir.Dir) (*Conn, error) {
	conn, lock, err := DialOrLock(ctx, dir)
	if lock == nil {
		return conn, err
	}
	socket, err := spawn(dir, lock)
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w", err)
	}
	conn, err = readGreeting(ctx, dir, socket)
	if errors.Is(err, ErrNoDaemon) {
		return nil, fmt.Errorf("the daemon ended as it started; its log is %s", dir.Log())
	}
	return conn, err
}

// StopDaemon stops dir's daemon, if there is one, and waits for its process to exit.
func StopDaemon(ctx context.Context, dir datadir.Dir, warn func(string)) (stopped bool, err error) {
	if !dir.HasState() {
		return false, nil
	}
	conn, lock, err := DialOrLock(ctx, dir)
	if conn == nil {
		if lock != nil {
			lock.Close()
		}
		return false, err
	}
	conn.Warn = warn
	_, err = Stop.Call(ctx, conn, None{}, nil)
	conn.Close()
	if err == nil {
		awaitExit(conn.PID())
	}
	return true, err
}

// awaitExit is needed because a process closes its sockets a moment before it has exited.
func awaitExit(pid int) {
	ctx, cancel := context.WithTimeout(context.Background(), exitTimeout)
	defer cancel()
	for range retry.Attempts(ctx, retry.Backoff{First: time.Millisecond}) {
		if !isRunning(pid) {
			return
		}
	}
}

// isRunning reports whether a process exists and is not a zombie. A process whose main
// thread is a zombie still runs while it has other threads.
func isRunning(pid int) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	zombie := strings.Contains(string(status), "State:\tZ") && strings.Contains(string(status), "Threads:\t1\n")
	return !zombie && syscall.Kill(pid, 0) == nil
}
