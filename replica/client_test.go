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

// A rig is one client with one volume.
type rig struct {
	*Volume
	t       *testing.T
	disk    *simdisk.Disk
	options Options
	objects *memstore.Store
	tap     *tap
	spec    remote.Volume
}

// A tap is a remote whose calls a test can see and disturb.
type tap struct {
	remote.Remote

	mu      sync.Mutex // guards the fields below
	reads   []*roaring.Bitmap
	commits []remote.CommitRequest
	onRead  func() error
	// onPage is set before any read, and comes before each page.
	onPage   func(pageset.Index) error
	onCommit func(send func() error) error
}

func (x *tap) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	x.mu.Lock()
	x.reads = append(x.reads, pages.Clone())
	hook := x.onRead
	x.mu.Unlock()
	if hook != nil {
		if err := hook(); err != nil {
			return 0, err
		}
	}
	return x.Remote.ReadPages(ctx, at, pages, func(p remote.Page) error {
		if x.onPage != nil {
			if err := x.onPage(p.Index); err != nil {
				return err
			}
		}
		return each(p)
	})
}

func (x *tap) Commit(ctx context.Context, req remote.CommitRequest) (at graft.Snapshot, err error) {
	x.mu.Lock()
	x.commits = append(x.commits, req)
	hook := x.onCommit
	x.onCommit = nil
	x.mu.Unlock()
	send := func() (err error) {
		at, err = x.Remote.Commit(ctx, req)
		return err
	}
	if hook == nil {
		err = send()
	} else {
		err = hook(send)
	}
	return at, err
}

func (x *tap) setOnRead(hook func() error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.onRead = hook
}

// takeReads returns the pages of each ReadPages since the last call.
func (x *tap) takeReads() []*roaring.Bitmap {
	x.mu.Lock()
	defer x.mu.Unlock()
	reads := x.reads
	x.reads = nil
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

// newRig returns a client of a new volume in a new remote.
func newRig(t *testing.T, options Options) *rig {
	r := &rig{t: t, objects: memstore.New()}
	r.tap = &tap{Remote: r.freshServer()}
	var err error
	r.spec, err = r.tap.Create(t.Context(), graft.NewVolumeID(), "orders")
	must(t, err)
	return r.another(options)
}

// freshServer returns a server that has nothing in its caches.
func (r *rig) freshServer() remote.Remote {
	s, err := server.New(r.objects, server.Options{Poll: time.Millisecond})
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, s.Close()) })
	return s
}

// another returns an empty client of the same volume.
func (r *rig) another(options Options) *rig {
	options.Manual = true
	return r.anotherWith(options)
}

func (r *rig) anotherWith(options Options) *rig {
	other := &rig{t: r.t, options: options, objects: r.objects, tap: &tap{Remote: r.tap.Remote}, spec: r.spec}
	var err error
	other.Volume, err = other.open(simdisk.New()).Add(r.t.Context(), Spec{Volume: r.spec, Remote: other.tap})
	must(r.t, err)
	return other
}

func (r *rig) open(disk *simdisk.Disk) *Store {
	r.disk, r.options.FS, r.options.Dir = disk, disk, "/data"
	store, err := Open(r.options)
	must(r.t, err)
	r.t.Cleanup(func() { _ = store.Close() })
	return store
}

// on returns the client that starts on a copy of this one's disk.
func (r *rig) on(disk *simdisk.Disk) *rig {
	next := *r
	next.Volume = next.open(disk).Volumes()[0]
	next.SetRemote(r.tap)
	return &next
}

func (r *rig) afterPowerCut() *rig { return r.on(r.disk.AfterPowerCut(0, 0)) }

// stamped returns pages that each hold their index and a version.
func stamped(first, count int, version byte) []byte {
	p := make([]byte, count*graft.PageSize)
	for i := range count {
		page := p[i*graft.PageSize:]
		binary.LittleEndian.PutUint32(page, uint32(first+i))
		page[4], page[graft.PageSize-1] = version, version
	}
	return p
}

func (r *rig) write(first, count int, version byte) {
	r.t.Helper()
	_, err := r.WriteAt(stamped(first, count, version), int64(first)*graft.PageSize)
	must(r.t, err)
}

func (r *rig) fsync(first, count int, version byte) {
	r.t.Helper()
	r.write(first, count, version)
	must(r.t, errors.Join(r.Commit(nil), r.Persist()))
}

func (r *rig) publish(first, count int, version byte) {
	r.t.Helper()
	r.fsync(first, count, version)
	must(r.t, r.Push(r.t.Context(), nil))
}

func check(from io.ReaderAt, first, count int, version byte) error {
	got := make([]byte, count*graft.PageSize)
	if _, err := from.ReadAt(got, int64(first)*graft.PageSize); err != nil {
		return err
	}
	if !bytes.Equal(got, stamped(first, count, version)) {
		return errors.New("wrong bytes")
	}
	return nil
}

func (r *rig) expect(first, count int, version byte) {
	r.t.Helper()
	must(r.t, check(r, first, count, version))
}

// expectLocal is expect, for pages that must need no fetch.
func (r *rig) expectLocal(first, count int, version byte) {
	r.t.Helper()
	misses := r.Status().CacheMisses
	r.expect(first, count, version)
	if misses = r.Status().CacheMisses - misses; misses > 0 {
		r.t.Fatalf("%d of the %d pages from %d were fetched", misses, count, first)
	}
}

func (r *rig) expectState(want State) {
	r.t.Helper()
	if status := r.Status(); status.State != want {
		r.t.Fatalf("the state is %s (%v), want %s", status.State, status.LastError, want)
	}
}

// reclaim runs the rounds that it takes a page that was read again to go too.
func (r *rig) reclaim() {
	r.t.Helper()
	for range 3 {
		must(r.t, r.store.Reclaim())
	}
}

func (r *rig) diskUse() (size int64) {
	for _, content := range r.disk.Files(r.Dir()) {
		size += int64(len(content))
	}
	return size
}

func (r *rig) head() graft.LSN {
	at, err := r.tap.Snapshot(r.t.Context(), r.ID(), graft.Point{})
	must(r.t, err)
	return at.LSN
}

func (r *rig) checkpointRemote() {
	_, err := r.tap.Checkpoint(r.t.Context(), r.ID(), graft.Point{})
	must(r.t, err)
	_, err = r.tap.Collect(r.t.Context(), remote.CollectRequest{}, nil)
	must(r.t, err)
}
