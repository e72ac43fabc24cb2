//go:build linux

package fusefs

import (
	"io"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/fusedev"
	"graft/remote"
	"graft/remote/dial"
	"graft/replica"
)

// A testMount is a whole mount on a real volume, with the test in the kernel's place.
// Its methods send the requests that the kernel would send.
type testMount struct {
	*Mount
	t      *testing.T
	kernel *fakeKernel
}

func newTestVolume(t *testing.T) *replica.Volume {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	r, err := dial.Open("file://"+t.TempDir(), remote.Credentials{})
	must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	created, err := r.Create(t.Context(), graft.NewVolumeID(), "test")
	must(t, err)
	store, err := replica.Open(replica.Options{Dir: dir, CacheSize: 1 << 20})
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	volume, err := store.Add(t.Context(), replica.Spec{Volume: created, Remote: r})
	must(t, err)
	return volume
}

func newTestMount(t *testing.T, volume *replica.Volume, opts Options) *testMount {
	t.Helper()
	opts.Path = t.TempDir()
	m, err := assemble(volume, opts, false)
	must(t, err)
	t.Cleanup(m.end)
	kernel := new(fakeKernel)
	m.fs.conn = new(fusedev.Conn)
	m.notifier.kernel = kernel
	m.files.handles.backings = kernel
	return &testMount{m, t, kernel}
}

func (m *testMount) mustSucceed(status fuse.Status) {
	m.t.Helper()
	if !status.Ok() {
		m.t.Fatal(status)
	}
}

// A testFile is an open file of a testMount.
type testFile struct {
	m      *testMount
	header fuse.InHeader
	id     uint64
}

// open opens the volume's file.
func (m *testMount) open(flags uint32) testFile {
	m.t.Helper()
	header := fuse.InHeader{NodeId: m.files.fileID()}
	var out fuse.OpenOut
	m.mustSucceed(m.fs.Open(nil, &fuse.OpenIn{InHeader: header, Flags: flags}, &out))
	return testFile{m, header, out.Fh}
}

// create writes a new file in the root directory, as cp would.
func (m *testMount) create(name, content string) {
	m.t.Helper()
	var out fuse.CreateOut
	m.mustSucceed(m.fs.Create(nil, &fuse.CreateIn{InHeader: inRoot, Flags: syscall.O_WRONLY, Mode: 0o600}, name, &out))
	f := testFile{m, fuse.InHeader{NodeId: out.NodeId}, out.Fh}
	f.write(content)
	f.close()
}

func (f testFile) write(content string) {
	f.m.t.Helper()
	_, status := f.m.fs.Write(nil, &fuse.WriteIn{InHeader: f.header, Fh: f.id}, []byte(content))
	f.m.mustSucceed(status)
}

func (f testFile) read() (string, fuse.Status) {
	buf := make([]byte, 100)
	result, status := f.m.fs.Read(nil, &fuse.ReadIn{InHeader: f.header, Fh: f.id, Size: uint32(len(buf))}, buf)
	if !status.Ok() {
		return "", status
	}
	content, status := result.Bytes(buf)
	return string(content), status
}

func (f testFile) fsync() fuse.Status {
	return f.m.fs.Fsync(nil, &fuse.FsyncIn{InHeader: f.header, Fh: f.id})
}

func (f testFile) flush() {
	f.m.t.Helper()
	f.m.mustSucceed(f.m.fs.Flush(nil, &fuse.FlushIn{InHeader: f.header, Fh: f.id}))
}

func (f testFile) close() {
	f.m.t.Helper()
	f.flush()
	f.m.files.noteRelease(f.id)
	f.m.fs.Release(nil, &fuse.ReleaseIn{InHeader: f.header, Fh: f.id})
}

// expectCommitted checks the content of the volume's newest commit.
func (m *testMount) expectCommitted(want string) {
	m.t.Helper()
	view := m.volume.View()
	defer view.Close()
	if got, err := io.ReadAll(io.NewSectionReader(view, 0, view.Length())); err != nil || string(got) != want {
		m.t.Errorf("the newest commit holds %q, %v; want %q", got, err, want)
	}
}
