package control

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"graft/cmd/internal/datadir"
)

// A spawned daemon inherits two descriptors. The first is the directory's lock, so
// that two racing commands start only one daemon. The second is a connection to the
// command, on which the daemon can report why it failed to start.
const (
	lockFD = 3 + iota
	socketFD
)

// SpawnedFlag tells `graft daemon` to call Inherit.
const SpawnedFlag = "spawned"

// spawn starts a daemon that does not share the caller's terminal, working directory
// or environment. It closes lock.
func spawn(dir datadir.Dir, lock *os.File) (*net.UnixConn, error) {
	defer lock.Close()
	if err := dir.CheckOwner(); err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	syscall.CloseOnExec(pair[0])
	syscall.CloseOnExec(pair[1])
	daemonEnd := os.NewFile(uintptr(pair[1]), "control")
	defer daemonEnd.Close()
	socket, err := unixConn(pair[0])
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(self, "--data-dir", string(dir), "daemon", "--"+SpawnedFlag)
	cmd.Dir = "/"
	cmd.Env = cleanEnvironment()
	cmd.ExtraFiles = []*os.File{lock, daemonEnd}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		socket.Close()
		return nil, err
	}
	go func() { _ = cmd.Wait() }()
	return socket, nil
}

// cleanEnvironment returns a PATH that includes fusermount3, and the Go runtime's
// settings. The caller's other variables may hold secrets.
func cleanEnvironment() []string {
	path := "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
	if tool, err := exec.LookPath("fusermount3"); err == nil {
		path += ":" + filepath.Dir(tool)
	}
	env := []string{path}
	for _, name := range []string{"GOGC", "GOMEMLIMIT", "GOMAXPROCS", "GOTRACEBACK", "GORACE", "GOCOVERDIR"} {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	return env
}

// Inherit returns the lock and the connection that a spawned daemon inherited. It
// closes all other inherited descriptors, because one may be a pipe whose reader is
// waiting for the end of the command's output.
func Inherit() (lock *os.File, first *net.UnixConn, err error) {
	// The runtime's own descriptors have the close-on-exec flag, and inherited ones do not.
	open, _ := os.ReadDir("/dev/fd")
	for _, entry := range open {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); fd > socketFD && err == nil && flags&unix.FD_CLOEXEC == 0 {
			_ = unix.Close(fd)
		}
	}
	if first, err = unixConn(socketFD); err != nil {
		return nil, nil, err
	}
	syscall.CloseOnExec(lockFD)
	return os.NewFile(lockFD, "daemon.lock"), first, nil
}

// unixConn makes a connection from fd, and closes fd.
func unixConn(fd int) (*net.UnixConn, error) {
	f := os.NewFile(uintptr(fd), "control")
	defer f.Close()
	conn, err := net.FileConn(f)
	if err != nil {
		return nil, err
	}
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		conn.Close()
		return nil, errors.New("the inherited connection is no Unix socket")
	}
	return socket, nil
}
