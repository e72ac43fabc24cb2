//go:build linux

// Package helper runs the child process, graft-helper, that accesses files
// inside a mount on the daemon's behalf.
//
// The daemon must never touch a path in its own mounts. The kernel would make
// that thread wait for the daemon's answer, and a thread that waits for its own
// process cannot be killed.
//
// One helper serves all mounts. It is the daemon's own executable, started when
// first needed, and it ends with the daemon. The two speak net/rpc over the
// helper's standard input and output. client.go is the daemon's side, and
// service.go is the helper's.
package helper

import (
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
)

const (
	// envVariable is set in the helper's environment, and tells Main its role.
	envVariable = "GRAFT_MOUNT_HELPER"
	serviceName = "Helper"
)

// running is the daemon's current helper.
var running struct {
	mu  sync.Mutex  // guards rpc
	rpc *rpc.Client // nil while no helper runs
	pid atomic.Int64
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

// Main runs the helper and exits, if this process was started as one. Otherwise
// it returns at once.
func Main() {
	if os.Getenv(envVariable) == "" {
		return
	}
	// A supervisor may signal every process of the service, but the daemon needs
	// the helper until it has unmounted everything.
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM)
	go watchDaemon()
	server := rpc.NewServer()
	if server.RegisterName(serviceName, newService()) != nil {
		os.Exit(1)
	}
	server.ServeConn(pipes{os.Stdin, os.Stdout})
	os.Exit(0)
}

// connect returns the connection to the helper, and starts one if none runs.
func connect() (*rpc.Client, error) {
	running.mu.Lock()
	defer running.mu.Unlock()
	if running.rpc != nil {
		return running.rpc, nil
	}
	command := exec.Command("/proc/self/exe") //nolint:noctx // it exits when its input is closed
	command.Args = []string{"graft-helper"}
	command.Env = []string{envVariable + "=1"}
	command.Dir = "/"
	// In its own process group, the helper survives a signal to the daemon's group.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	in, inErr := command.StdinPipe()
	out, outErr := command.StdoutPipe()
	err := errors.Join(inErr, outErr)
	if err == nil {
		err = startWithDeathSignal(command, forgetConnection)
	}
	if err != nil {
		return nil, fmt.Errorf("starting the helper process: %w", err)
	}
	running.rpc = rpc.NewClient(pipes{out, in})
	running.pid.Store(int64(command.Process.Pid))
	return running.rpc, nil
}

func forgetConnection() {
	running.mu.Lock()
	defer running.mu.Unlock()
	running.rpc = nil
}

func isHelperThread(thread uint32) bool {
	_, err := os.Stat(fmt.Sprintf("/proc/%d/task/%d", running.pid.Load(), thread))
	return err == nil
}
