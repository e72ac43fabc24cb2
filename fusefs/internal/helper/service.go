//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/rpc"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"graft/fusefs/internal/sqlite"
)

// The helper is a child process that does what must go through a mount. One
// serves all mounts. It starts when first needed, and ends with the daemon.

const helperVariable = "GRAFT_MOUNT_HELPER"

type helper struct{ client *rpc.Client }

var (
	helperMu      sync.Mutex // guards currentHelper
	currentHelper *helper
	helperPID     atomic.Int64
)

type pipes struct {
	io.Reader
	io.WriteCloser
}

// HelperMain must be the first call of a program that mounts. In the helper it
// does not return.
func HelperMain() {
	if os.Getenv(helperVariable) == "" {
		return
	}
	// A supervisor may signal every process, and the daemon needs this one to its end.
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM)
	go watchDaemon()
	server := rpc.NewServer()
	if server.RegisterName("Errands", &errands{held: map[int]*sqlite.Exclusion{}}) != nil {
		os.Exit(1)
	}
	server.ServeConn(pipes{os.Stdin, os.Stdout})
	os.Exit(0)
}

func startHelper() (*helper, error) {
	helperMu.Lock()
	defer helperMu.Unlock()
	if currentHelper != nil {
		return currentHelper, nil
	}
	command := exec.Command("/proc/self/exe") //nolint:noctx // it ends when its input does
	command.Args, command.Env, command.Dir = []string{"graft-helper"}, []string{helperVariable + "=1"}, "/"
	// A signal to the daemon's group must leave the helper for the unmounts.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	in, inErr := command.StdinPipe()
	out, outErr := command.StdoutPipe()
	err := errors.Join(inErr, outErr)
	if err == nil {
		err = startWatcher(command, forgetHelper)
	}
	if err != nil {
		return nil, fmt.Errorf("starting the helper process: %w", err)
	}
	h := &helper{rpc.NewClient(pipes{out, in})}
	currentHelper = h
	helperPID.Store(int64(command.Process.Pid))
	return h, nil
}

func forgetHelper() {
	helperMu.Lock()
	defer helperMu.Unlock()
	currentHelper = nil
}

// isHelper reports whether the thread is one of the helper's.
func isHelper(thread uint32) bool {
	_, err := os.Stat(fmt.Sprintf("/proc/%d/task/%d", helperPID.Load(), thread))
	return err == nil
}

// help runs calls of the helper. Neither txMu nor mu may be held.
func (m *Mount) help(calls func(*helper) error) error {
	h, err := startHelper()
	if err != nil {
		return err
	}
	m.helped.Add(1)
	defer m.helped.Add(-1)
	return calls(h)
}

func (h *helper) stat(path string) (exists bool, err error) {
	err = h.client.Call("Errands.Stat", path, &exists)
	return exists, err
}

func (h *helper) flush(path string) error { return h.client.Call("Errands.Flush", path, new(bool)) }

func (h *helper) touch(path string) error { return h.client.Call("Errands.Touch", path, new(bool)) }

func (h *helper) warm(path string) error { return h.client.Call("Errands.Warm", path, new(bool)) }

// lockLevel is the strongest lock that anyone holds on the database's shared range.
func (h *helper) lockLevel(path string) (sqlite.LockLevel, error) {
	var level sqlite.LockLevel
	err := h.client.Call("Errands.LockLevel", path, &level)
	return level, err
}

func (h *helper) hasWriter(path string) (writing bool, err error) {
	err = h.client.Call("Errands.HasWriter", path, &writing)
	return writing, err
}

// awaitPause reports whether a moment without transactions came in that time.
func (h *helper) awaitPause(path string, patience time.Duration) (bool, error) {
	var paused bool
	err := h.client.Call("Errands.AwaitPause", Locks{Path: path, Patience: patience}, &paused)
	return paused, err
}

func (h *helper) exclude(path string, patience time.Duration) (locks Locks, err error) {
	err = h.client.Call("Errands.Exclude", Locks{Path: path, Patience: patience}, &locks)
	return locks, err
}

func (h *helper) release(locks Locks, changed bool) error {
	locks.Changed = changed
	return h.client.Call("Errands.Release", locks, new(bool))
}

// Locks passes between daemon and helper, and is exported for net/rpc alone.
type Locks struct {
	Path     string
	Patience time.Duration

	ID        int
	Busy, WAL bool
	Holder    int // if Busy, as in sqlite.BusyError
	Waited    time.Duration

	Changed bool
}

// errands runs in the helper.
type errands struct {
	mu     sync.Mutex // guards the rest
	held   map[int]*sqlite.Exclusion
	lastID int
}

func (*errands) Stat(path string, exists *bool) error {
	_, err := os.Stat(path)
	if *exists = err == nil; errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (*errands) Flush(path string, _ *bool) error {
	f, err := sqlite.OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Touch sets the time of modification alone, which the kernel reports as a write.
func (*errands) Touch(path string, _ *bool) error {
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_NOW}}, unix.AT_SYMLINK_NOFOLLOW)
}

func (*errands) Warm(path string, _ *bool) error {
	f, err := sqlite.OpenRegular(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, io.LimitReader(f, warmBytes))
	return errors.Join(err, f.Close())
}

func (*errands) LockLevel(path string, level *sqlite.LockLevel) error {
	var err error
	*level, err = sqlite.StrongestLock(path)
	return err
}

func (*errands) HasWriter(path string, writing *bool) error {
	var err error
	*writing, err = sqlite.HasWriter(path)
	return err
}

func (*errands) AwaitPause(want Locks, paused *bool) error {
	var err error
	*paused, err = sqlite.AwaitPause(want.Path, want.Patience)
	if sqlite.IsAbsent(err) {
		return nil
	}
	return err
}

func (e *errands) Exclude(want Locks, got *Locks) error {
	began := time.Now()
	x, err := sqlite.Exclude(want.Path, want.Patience)
	got.Waited = time.Since(began)
	if busy, ok := errors.AsType[*sqlite.BusyError](err); ok {
		got.Busy = true
		got.Holder = busy.Holder
		return nil
	}
	if sqlite.IsAbsent(err) {
		got.Busy = true
		return nil
	}
	if err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.lastID++
	e.held[e.lastID] = x
	got.ID = e.lastID
	got.WAL = x.WAL()
	return nil
}

func (e *errands) Release(locks Locks, _ *bool) error {
	e.mu.Lock()
	x := e.held[locks.ID]
	delete(e.held, locks.ID)
	e.mu.Unlock()
	return x.Release(locks.Changed)
}
