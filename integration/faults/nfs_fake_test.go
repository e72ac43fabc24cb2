package faults

import (
	"sync"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	h "graft/integration/harness"
)

// A fakeNFS shows a directory as one machine's NFS mount would. It caches
// attributes, listings and missing names for an hour, and it can hang.
type fakeNFS struct {
	fuse.RawFileSystem
	remote *h.Remote

	mu sync.Mutex // guards the fields below
	// missing has the names whose lookup has failed, by the directory's node id. As in
	// NFS, they are forgotten when the directory's attributes are fetched.
	missing map[uint64]map[string]bool
	// A request for which hangs reports true waits until recovered is closed.
	hangs     func(op string) bool
	recovered chan struct{}
}

// mountNFS mounts the objects of a remote. With inKernel the kernel keeps the
// missing names too, as it does for network file systems that are built on FUSE.
func mountNFS(t *testing.T, remote *h.Remote, inKernel bool) *fakeNFS {
	t.Helper()
	root, err := fs.NewLoopbackRoot(remote.Objects)
	h.Must(t, err)
	options := &fs.Options{EntryTimeout: new(time.Hour), AttrTimeout: new(time.Hour)}
	if inKernel {
		options.NegativeTimeout = new(time.Hour)
	}
	at := h.TempDir(t) // which the harness unmounts
	n := &fakeNFS{
		RawFileSystem: fs.NewNodeFS(root, options),
		remote:        &h.Remote{URL: "file://" + at},
		missing:       map[uint64]map[string]bool{},
		hangs:         func(string) bool { return false },
		recovered:     make(chan struct{}),
	}
	server, err := fuse.NewServer(n, at, &fuse.MountOptions{
		DirectMount: true, DisableReadDirPlus: true, DisableXAttrs: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	})
	h.Must(t, err)
	go server.Serve()
	h.Must(t, server.WaitMount())
	t.Cleanup(n.resume)
	return n
}

func (n *fakeNFS) hang(ops func(op string) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hangs = ops
}

func (n *fakeNFS) resume() {
	n.mu.Lock()
	defer n.mu.Unlock()
	close(n.recovered)
	n.hangs = func(string) bool { return false }
	n.recovered = make(chan struct{})
}

// awaitServer reports whether a request got through. As on NFS, a request that hangs
// ends when its process is killed.
func (n *fakeNFS) awaitServer(cancel <-chan struct{}, op string) bool {
	n.mu.Lock()
	hangs := n.hangs(op)
	recovered := n.recovered
	n.mu.Unlock()
	if !hangs {
		return true
	}
	select {
	case <-recovered:
		return true
	case <-cancel:
		return false
	}
}

func (n *fakeNFS) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if !n.awaitServer(cancel, "lookup") {
		return fuse.EINTR
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.missing[in.NodeId][name] {
		return fuse.ENOENT
	}
	status := n.RawFileSystem.Lookup(cancel, in, name, out)
	if status == fuse.ENOENT {
		if n.missing[in.NodeId] == nil {
			n.missing[in.NodeId] = map[string]bool{}
		}
		n.missing[in.NodeId][name] = true
	}
	return status
}

func (n *fakeNFS) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if !n.awaitServer(cancel, "getattr") {
		return fuse.EINTR
	}
	n.mu.Lock()
	delete(n.missing, in.NodeId)
	n.mu.Unlock()
	return n.RawFileSystem.GetAttr(cancel, in, out)
}

func (n *fakeNFS) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !n.awaitServer(cancel, "opendir") {
		return fuse.EINTR
	}
	status := n.RawFileSystem.OpenDir(cancel, in, out)
	out.OpenFlags |= fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
	return status
}

func (n *fakeNFS) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !n.awaitServer(cancel, "open") {
		return fuse.EINTR
	}
	return n.RawFileSystem.Open(cancel, in, out)
}

func (n *fakeNFS) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if !n.awaitServer(cancel, "link "+name) {
		return fuse.EINTR
	}
	return n.RawFileSystem.Link(cancel, in, name, out)
}
