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

// A meeting is a directory of links, each named by one letter. Reading z takes
// no time. No other is read until all who are expected have asked.
type meeting struct {
	fuse.RawFileSystem
	arrived chan struct{}
	missing sync.WaitGroup
	arrival [256]sync.Once // by name, as readlink asks again for a long target
}

func newMeeting(expected int) *meeting {
	m := &meeting{RawFileSystem: fuse.NewDefaultRawFileSystem(), arrived: make(chan struct{}, expected)}
	m.missing.Add(expected)
	return m
}

func (*meeting) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if out.Mode = fuse.S_IFLNK | 0o777; in.NodeId == fuse.FUSE_ROOT_ID {
		out.Mode = fuse.S_IFDIR | 0o755
	}
	return fuse.OK
}

func (*meeting) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	out.NodeId, out.Mode = uint64(name[0]), fuse.S_IFLNK|0o777
	return fuse.OK
}

// target is as long as the kernel allows.
func target(name byte) string { return strings.Repeat(string(name), 4095) }

func (m *meeting) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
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
	dir, done := t.TempDir(), make(chan struct{})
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
	// After enough quick requests a caller is taken to be alone, and then only
	// the watch lets the next one in.
	for name, quick := range map[string]int{"among several callers": 0, "from a lone caller": 2 * companyFor} {
		t.Run(name, func(t *testing.T) {
			const names = "abcdefgh"
			fs := newMeeting(len(names))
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

func TestAnEndedMountLeavesNobodyWaiting(t *testing.T) {
	c, dir, ended := serve(t, newMeeting(0))
	var askers sync.WaitGroup
	for range 4 {
		askers.Go(func() {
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
	askers.Wait()
}
