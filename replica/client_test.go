package replica

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"go.uber.org/goleak"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/simdisk"
	"graft/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A testClient is a store with one volume, on a simulated disk.
type testClient struct {
	*Volume
	store   *Store
	t       *testing.T
	disk    *simdisk.Disk
	options Options
	objects *memstore.Store
	spy     *spyRemote
	spec    remote.Volume
}

// A spyRemote records the calls to a remote, and lets a test make them fail.
type spyRemote struct {
	remote.Remote

	mu      sync.Mutex // guards the fields below
	reads   []*roaring.Bitmap
	commits []remote.CommitRequest
	onRead  func() error
	// onPage is called before each page is delivered. Set it before any read.
	onPage   func(pageset.Index) error
	onCommit func(send func() error) error
}

func (s *spyRemote) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	s.mu.Lock()
	s.reads = append(s.reads, pages.Clone())
	hook := s.onRead
	s.mu.Unlock()
	if hook != nil {
		if err := hook(); err != nil {
			return 0, err
		}
	}
	return s.Remote.ReadPages(ctx, at, pages, func(p remote.Page) error {
		if s.onPage != nil {
			if err := s.onPage(p.Index); err != nil {
				return err
			}
		}
		return each(p)
	})
}

func (s *spyRemote) Commit(ctx context.Context, req remote.CommitRequest) (at graft.Snapshot, err error) {
	s.mu.Lock()
	s.commits = append(s.commits, req)
	hook := s.onCommit
	s.onCommit = nil
	s.mu.Unlock()
	send := func() (err error) {
		at, err = s.Remote.Commit(ctx, req)
		return err
	}
	if hook == nil {
		err = send()
	} else {
		err = hook(send)
	}
	return at, err
}

func (s *spyRemote) setOnRead(hook func() error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.onRead = hook
}

// takeReads returns the pages of each ReadPages since the last call.
func (s *spyRemote) takeReads() []*roaring.Bitmap {
	s.mu.Lock()
	defer s.mu.Unlock()
	reads := s.reads
	s.reads = nil
	return reads
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got the error %v, want %v", err, kind)
	}
}

// newTestClient returns a client of a new volume in a new remote.
func newTestClient(t *testing.T, options Options) *testClient {
	c := &testClient{t: t, objects: memstore.New()}
	c.spy = &spyRemote{Remote: c.freshServer()}
	var err error
	c.spec, err = c.spy.Create(t.Context(), graft.NewVolumeID(), "orders")
	must(t, err)
	return c.newPeer(options)
}

// freshServer returns a server that has nothing in its caches.
func (c *testClient) freshServer() remote.Remote {
	s, err := server.New(c.objects, server.Options{Poll: time.Millisecond})
	must(c.t, err)
	c.t.Cleanup(func() { must(c.t, s.Close()) })
	return s
}

// newPeer returns a new, empty client of the same volume.
func (c *testClient) newPeer(options Options) *testClient {
	options.Manual = true
	return c.newPeerWith(options)
}

func (c *testClient) newPeerWith(options Options) *testClient {
	other := &testClient{t: c.t, options: options, objects: c.objects, spy: &spyRemote{Remote: c.spy.Remote}, spec: c.spec}
	var err error
	other.Volume, err = other.open(simdisk.New()).Add(c.t.Context(), Spec{Volume: c.spec, Remote: other.spy})
	must(c.t, err)
	return other
}

func (c *testClient) open(disk *simdisk.Disk) *Store {
	c.disk = disk
	c.options.FS = disk
	c.options.Dir = "/data"
	store, err := Open(c.options)
	must(c.t, err)
	c.store = store
	c.t.Cleanup(func() { _ = store.Close() })
	return store
}

// restartOn returns the client that starts up on a copy of this one's disk.
func (c *testClient) restartOn(disk *simdisk.Disk) *testClient {
	next := *c
	next.Volume = next.open(disk).Volumes()[0]
	next.SetRemote(c.spy)
	return &next
}

func (c *testClient) afterPowerCut() *testClient { return c.restartOn(c.disk.AfterPowerCut(0, 0)) }

// versionedPages returns pages that each hold their index and a version.
func versionedPages(first, count int, version byte) []byte {
	p := make([]byte, count*graft.PageSize)
	for i := range count {
		page := p[i*graft.PageSize:]
		binary.LittleEndian.PutUint32(page, uint32(first+i))
		page[4] = version
		page[graft.PageSize-1] = version
	}
	return p
}

func (c *testClient) write(first, count int, version byte) {
	c.t.Helper()
	_, err := c.WriteAt(versionedPages(first, count, version), int64(first)*graft.PageSize)
	must(c.t, err)
}

func (c *testClient) fsync(first, count int, version byte) {
	c.t.Helper()
	c.write(first, count, version)
	must(c.t, errors.Join(c.Commit(nil), c.Persist()))
}

func (c *testClient) fsyncAndPush(first, count int, version byte) {
	c.t.Helper()
	c.fsync(first, count, version)
	must(c.t, c.Push(c.t.Context(), nil))
}

func checkPages(from io.ReaderAt, first, count int, version byte) error {
	got := make([]byte, count*graft.PageSize)
	if _, err := from.ReadAt(got, int64(first)*graft.PageSize); err != nil {
		return err
	}
	if !bytes.Equal(got, versionedPages(first, count, version)) {
		return errors.New("wrong bytes")
	}
	return nil
}

func (c *testClient) expect(first, count int, version byte) {
	c.t.Helper()
	must(c.t, checkPages(c, first, count, version))
}

// expectLocal is like expect, and also checks that no page had to be fetched.
func (c *testClient) expectLocal(first, count int, version byte) {
	c.t.Helper()
	misses := c.Status().CacheMisses
	c.expect(first, count, version)
	if misses = c.Status().CacheMisses - misses; misses > 0 {
		c.t.Fatalf("%d of the %d pages from %d were fetched", misses, count, first)
	}
}

func (c *testClient) expectState(want State) {
	c.t.Helper()
	if status := c.Status(); status.State != want {
		c.t.Fatalf("the state is %s (%v), want %s", status.State, status.LastError, want)
	}
}

// reclaim runs enough rounds to evict even the pages that were read twice.
func (c *testClient) reclaim() {
	c.t.Helper()
	for range 3 {
		must(c.t, c.store.Reclaim())
	}
}

func (c *testClient) diskUse() (size int64) {
	for _, content := range c.disk.Files(c.Dir()) {
		size += int64(len(content))
	}
	return size
}

func (c *testClient) head() graft.LSN {
	at, err := c.spy.Snapshot(c.t.Context(), c.ID(), graft.Point{})
	must(c.t, err)
	return at.LSN
}

func (c *testClient) checkpointRemote() {
	_, err := c.spy.Checkpoint(c.t.Context(), c.ID(), graft.Point{})
	must(c.t, err)
	_, err = c.spy.Collect(c.t.Context(), remote.CollectRequest{}, nil)
	must(c.t, err)
}
