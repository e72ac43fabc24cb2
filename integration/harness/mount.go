package harness

import (
	"path/filepath"
	"slices"
)

// A Mount is one volume mounted on one client. Most tests start with one.
type Mount struct {
	Client *Client
	Remote *Remote
	Volume string // its name
	Path   string // the mount point
	File   string

	t     T
	flags []string
}

// NewMount makes the volume "v" in the remote and mounts it on a new client.
func NewMount(t T, remote *Remote, flags ...string) *Mount {
	t.Helper()
	return NewClient(t, remote).NewMount(remote, "v", TempDir(t), append(flags, "--create")...)
}

// NewFileMount is NewMount for a single-file mount.
func NewFileMount(t T, remote *Remote, flags ...string) *Mount {
	t.Helper()
	return NewClient(t, remote).NewMount(remote, "v", EmptyFile(t), append(flags, "--create")...)
}

// NewMount mounts a volume of the client's remote at path.
func (c *Client) NewMount(remote *Remote, volume, path string, flags ...string) *Mount {
	c.t.Helper()
	m := &Mount{Client: c, Remote: remote, Volume: volume, Path: path, t: c.t}
	m.File = c.MountAt(volume, path, flags...)
	m.flags = slices.DeleteFunc(slices.Clone(flags), func(flag string) bool { return flag == "--create" })
	return m
}

// OnNewClient mounts the same volume on a new, empty client.
func (m *Mount) OnNewClient(flags ...string) *Mount {
	m.t.Helper()
	return NewClient(m.t, m.Remote).NewMount(m.Remote, m.Volume, TempDir(m.t), flags...)
}

// FileOnNewClient pushes, mounts the volume on a new client that does not sync, and returns the
// path of that client's file.
func (m *Mount) FileOnNewClient() string {
	m.t.Helper()
	m.Push()
	return m.OnNewClient("--sync", "off").File
}

// WantEverywhere ends the test unless the file has that content here and on a new client.
func (m *Mount) WantEverywhere(want []byte) {
	m.t.Helper()
	WantFile(m.t, m.File, want)
	WantFile(m.t, m.FileOnNewClient(), want)
}

// SideFile returns the path of a side file.
func (m *Mount) SideFile(name string) string { return filepath.Join(filepath.Dir(m.File), name) }

// Do runs a graft command, which must succeed, on the volume.
func (m *Mount) Do(verb string, args ...string) string {
	m.t.Helper()
	return m.Client.OK(append([]string{verb, m.Volume}, args...)...)
}

// Fails runs a graft command on the volume, which must exit with that code, and returns its stderr.
func (m *Mount) Fails(code int, verb string, args ...string) string {
	m.t.Helper()
	return m.Client.Fails(code, append([]string{verb, m.Volume}, args...)...)
}

// Push runs `graft push`.
func (m *Mount) Push() {
	m.t.Helper()
	m.Do("push")
}

// Pull runs `graft pull`.
func (m *Mount) Pull() {
	m.t.Helper()
	m.Do("pull")
}

// Status returns the volume's status.
func (m *Mount) Status() Status {
	m.t.Helper()
	return m.Client.Status(m.Volume)
}

// AwaitState waits until the volume has that state.
func (m *Mount) AwaitState(state string) Status {
	m.t.Helper()
	return m.Client.AwaitState(m.Volume, state)
}

// Commits returns how many local commits work made.
func (m *Mount) Commits(work func()) int64 {
	m.t.Helper()
	before := m.Status().LocalLSN
	work()
	return m.Status().LocalLSN - before
}

// MountAgain mounts with the original path and flags, after an unmount or the daemon's exit.
func (m *Mount) MountAgain() {
	m.t.Helper()
	m.Client.MountAt(m.Volume, m.Path, m.flags...)
}

// Remount unmounts and mounts again.
func (m *Mount) Remount() {
	m.t.Helper()
	m.Do("unmount")
	m.MountAgain()
}

// Crash kills the daemon and mounts again.
func (m *Mount) Crash() {
	m.t.Helper()
	m.Client.KillDaemon()
	m.MountAgain()
}
