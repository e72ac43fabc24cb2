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
)

// patience is how long a daemon may take to recover its volumes, or to leave.
const patience = 2 * time.Minute

// Dial connects to dir's daemon, and fails if none is running.
func Dial(ctx context.Context, dir datadir.Dir) (*Conn, error) {
	// Root may talk to anyone's daemon, but starts none in their directory.
	if err := dir.CheckOwner(); err != nil && os.Geteuid() != 0 {
		return nil, err
	}
	if err := awaitFreed(ctx, dir); err != nil {
		return nil, err
	}
	var socket *net.UnixConn
	err := atSocket(dir, func(addr *net.UnixAddr) (err error) {
		socket, err = net.DialUnix("unix", nil, addr)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("the data directory %s is not yours: %w", dir, err)
	case err != nil:
		return nil, ErrNoDaemon
	}
	return greet(ctx, dir, socket)
}

// DialOrLock returns either a connection to dir's daemon, or the lock that
// makes its holder the daemon. It waits out one that is starting or leaving.
func DialOrLock(ctx context.Context, dir datadir.Dir) (*Conn, *os.File, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("the daemon of %s does not answer; its log is %s", dir, dir.Log()))
	defer cancel()
	for pause := time.Millisecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if conn, err := Dial(ctx, dir); !errors.Is(err, ErrNoDaemon) {
			return conn, nil, err
		}
		if err := dir.Make(); err != nil {
			return nil, nil, err
		}
		if lock, err := dir.Lock(); !errors.Is(err, datadir.ErrLocked) {
			return nil, lock, err
		}
		select {
		case <-ctx.Done():
			return nil, nil, context.Cause(ctx)
		case <-time.After(pause):
		}
	}
}

// Connect returns a connection to dir's daemon, which it starts if need be.
func Connect(ctx context.Context, dir datadir.Dir) (*Conn, error) {
	conn, lock, err := DialOrLock(ctx, dir)
	if lock == nil {
		return conn, err
	}
	socket, err := spawn(dir, lock)
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w", err)
	}
	conn, err = greet(ctx, dir, socket)
	if errors.Is(err, ErrNoDaemon) {
		return nil, fmt.Errorf("the daemon ended as it started; its log is %s", dir.Log())
	}
	return conn, err
}

// StopDaemon ends dir's daemon, if there is one, and returns once it is gone.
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
	// A process closes its sockets a moment before it has ended.
	for deadline := time.Now().Add(5 * time.Second); err == nil && alive(conn.PID()) && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	return true, err
}

// alive reports whether a process exists, and is more than a zombie.
func alive(pid int) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	zombie := strings.Contains(string(status), "State:\tZ") && strings.Contains(string(status), "Threads:\t1\n")
	return !zombie && syscall.Kill(pid, 0) == nil
}
