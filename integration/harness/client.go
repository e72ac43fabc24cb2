package harness

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// A Client is one machine: a data directory, and the daemon that serves it.
// Its fields may be changed between commands.
type Client struct {
	DataDir string
	Env     []string // KEY=VALUE for each command; nothing but PATH is inherited
	Binary  string   // the graft binary that it runs; if empty, [Binary]

	t T
}

// NewClient returns an empty client of the remote; of its default remote, if nil.
func NewClient(t T, remote *Remote) *Client {
	t.Helper()
	home := TempDir(t)
	c := &Client{
		DataDir: filepath.Join(home, "graft"),
		Env:     []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home},
		t:       t,
	}
	if remote != nil {
		c.Env = append(append(c.Env, "GRAFT_REMOTE="+remote.URL), remote.Env...)
	}
	s := sandboxOf(t)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clients = append(s.clients, c)
	return c
}

// Command returns a graft command of this client, not yet started.
func (c *Client) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(cmp.Or(c.Binary, Binary(c.t)), args...)
	cmd.Env = append([]string{"GRAFT_DATA_DIR=" + c.DataDir}, c.Env...)
	return cmd
}

// Run runs a graft command, which may fail.
func (c *Client) Run(args ...string) Result {
	c.t.Helper()
	return Run(c.t, c.Command(args...))
}

// OK runs a graft command, which must succeed, and returns its trimmed stdout.
func (c *Client) OK(args ...string) string {
	c.t.Helper()
	return Output(c.t, c.Command(args...))
}

// Fails runs a graft command, which must exit with that code and no stack
// trace, and returns its trimmed stderr.
func (c *Client) Fails(code int, args ...string) string {
	c.t.Helper()
	r := c.Run(args...)
	if r.Code != code || strings.Contains(r.Stderr, "goroutine ") {
		c.t.Fatalf("want a clean exit %d from %v", code, r)
	}
	return strings.TrimSpace(r.Stderr)
}

// Mount mounts the volume on a new directory and returns the path of its file.
func (c *Client) Mount(volume string, flags ...string) string {
	c.t.Helper()
	return c.MountAt(volume, TempDir(c.t), flags...)
}

// MountAt mounts the volume at a path below a [TempDir] and returns the path of its file.
func (c *Client) MountAt(volume, path string, flags ...string) string {
	c.t.Helper()
	return c.OK(append([]string{"mount", volume, path}, flags...)...)
}

// EmptyFile returns a new empty file, as a single-file mount needs.
func EmptyFile(t T) string {
	t.Helper()
	path := filepath.Join(TempDir(t), "file")
	Must(t, os.WriteFile(path, nil, 0o644))
	return path
}
