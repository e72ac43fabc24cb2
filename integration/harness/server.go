package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"

	"golang.org/x/sys/unix"
)

// A Server is a `graft server` on loopback that keeps its address across restarts.
type Server struct {
	Addr string // host:port
	Home string // its home and data directory

	t       T
	binary  string
	args    []string
	env     []string
	process *Process
}

// StartServer starts a server on a file: or s3: store, with further flags.
func StartServer(t T, store *Remote, flags ...string) *Server {
	t.Helper()
	return StartServerBinary(t, Binary(t), store, flags...)
}

// StartServerBinary is StartServer with another graft binary, such as a release's.
func StartServerBinary(t T, binary string, store *Remote, flags ...string) *Server {
	t.Helper()
	s := &Server{Addr: FreeAddr(t), Home: TempDir(t), t: t, binary: binary}
	s.args = append([]string{"server", "--store", store.URL, "--listen", s.Addr}, flags...)
	s.env = slices.Concat([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + s.Home, "GRAFT_DATA_DIR=" + s.Home}, store.Env)
	t.Cleanup(func() {
		if t.Failed() && s.process != nil {
			t.Logf("log of the server at %s:\n%s", s.Addr, tail(s.Log()))
		}
	})
	s.Restart()
	return s
}

// FreeAddr returns a free loopback address. Its port lies below the ephemeral
// range, so that no connection takes it while its server is down.
func FreeAddr(t T) string {
	t.Helper()
	var addr string
	Eventually(t, func() error {
		addr = fmt.Sprint("127.0.0.1:", 10000+rand.IntN(22000))
		listener, err := net.Listen("tcp", addr)
		if err != nil {
			return err
		}
		return listener.Close()
	})
	return addr
}

// Restart starts a server that was stopped or killed, and waits until it listens.
func (s *Server) Restart() {
	s.t.Helper()
	cmd := exec.Command(s.binary, s.args...)
	cmd.Env = s.env
	s.process = Start(s.t, cmd)
	Eventually(s.t, func() error {
		if s.process.Exited() {
			s.t.Fatalf("%s ended:\n%s", cmd, s.Log())
		}
		conn, err := net.Dial("tcp", s.Addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// Stop sends SIGTERM, after which the server must exit with 0.
func (s *Server) Stop() {
	s.t.Helper()
	s.process.Signal(unix.SIGTERM)
	s.process.Close()
}

// Kill sends SIGKILL and waits for the end.
func (s *Server) Kill() { s.process.Kill() }

// PID returns the id of the server's process.
func (s *Server) PID() int { return s.process.PID() }

// PeakMemory returns the most bytes that the server has had resident.
func (s *Server) PeakMemory() int64 { return peakMemory(s.t, s.PID()) }

// Log returns what the server has printed since it last started.
func (s *Server) Log() string { return s.process.Output() }

// Remote returns the server as the remote of clients. Stopping that kills the server.
func (s *Server) Remote() *Remote {
	return &Remote{URL: "http://" + s.Addr, Server: s, Stop: s.Kill, Restart: s.Restart}
}
