//go:build linux

package fusedev

import (
	"log/slog"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A barrierFS is a directory of symbolic links, each named by one letter. Reading the link
// z returns at once. Reading any other link blocks until the expected number of links are
// being read.
type barrierFS struct {
	fuse.RawFileSystem
	arrived chan struct{}
	missing sync.WaitGroup
	arrival [256]sync.Once // by name, as readlink asks again for a long target
}

func newBarrierFS(expected int) *barrierFS {
	m := &barrierFS{RawFileSystem: fuse.NewDefaultRawFileSystem(), arrived: make(chan struct{}, expected)}
	m.missing.Add(expected)
	return m
}

func (*barrierFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Mode = fuse.S_IFLNK | 0o777
	if in.NodeId == fuse.FUSE_ROOT_ID {
		out.Mode = fuse.S_IFDIR | 0o755
	}
	return fuse.OK
}

func (*barrierFS) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	out.NodeId = uint64(name[0])
	out.Mode = fuse.S_IFLNK | 0o777
	return fuse.OK
}

// target returns a link target of the greatest length that the kernel allows.
func target(name byte) string { return strings.Repeat(string(name), 4095) }

func (m *barrierFS) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	if in.NodeId != 'z' {
		m.arrival[in.NodeId].Do(func() {
			m.arrived <- struct{}{}
			m.missing.Done()
		})
		m.missing.Wait()
	}
	return []byte(target(byte(in.NodeId))), fuse.OK
}

func serve(t *testing.T, fs fuse.RawFileSystem) (c *Conn, dir string, ended <-chan struct{}) {
	if testing.Short() {
		t.Skip("needs FUSE, which `make quick` does without")
	}
	dir = t.TempDir()
	done := make(chan struct{})
	c, err := Mount(fs, dir, Options{Source: "test", Subtype: "test", Logger: slog.New(slog.DiscardHandler), Panicked: func(cause any) { t.Error(cause) }})
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		defer close(done)
		c.Serve()
	}()
	// Ending the mount by force also fails the programs that wait for it.
	deadline := time.AfterFunc(30*time.Second, func() { _ = Unmount(dir, true) })
	t.Cleanup(func() {
		deadline.Stop()
		_ = Unmount(dir, true) // the test may have done it
	})
	return c, dir, done
}

func TestARequestThatWaitsHoldsUpNoOther(t *testing.T) {
	// After enough quick requests, the pool assumes a single caller. Only the watchdog
	// then lets the next caller's request in.
	for name, quick := range map[string]int{"among several callers": 0, "from a lone caller": 2 * concurrencyWindow} {
		t.Run(name, func(t *testing.T) {
			const names = "abcdefgh"
			fs := newBarrierFS(len(names))
			_, dir, _ := serve(t, fs)
			var callers sync.WaitGroup
			defer callers.Wait()
			for _, name := range []byte(names) {
				gone := make(chan struct{})
				callers.Go(func() {
					defer close(gone)
					links := append(slices.Repeat([]string{dir + "/z"}, quick), dir+"/"+string(name))
					out, err := exec.Command("readlink", links...).Output()
					if want := strings.Repeat(target('z')+"\n", quick) + target(name) + "\n"; string(out) != want {
						t.Errorf("caller %c got %d bytes, want %d: %v", name, len(out), len(want), err)
					}
				})
				select {
				case <-fs.arrived:
				case <-gone:
				}
			}
		})
	}
}

func TestUnmountingEndsWaitingRetrievals(t *testing.T) {
	c, dir, ended := serve(t, newBarrierFS(0))
	var retrievers sync.WaitGroup
	for range 4 {
		retrievers.Go(func() {
			for serving := true; serving; {
				select {
				case <-ended:
					serving = false
				default:
				}
				if cached := c.Cached(fuse.FUSE_ROOT_ID, 100); len(cached) > 0 {
					t.Errorf("the kernel has %d bytes of a directory", len(cached))
				}
			}
		})
	}
	if err := Unmount(dir, true); err != nil {
		t.Fatal(err)
	}
	retrievers.Wait()
}
