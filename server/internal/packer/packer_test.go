package packer

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/bucket"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
)

func TestMain(m *testing.M) {
	fixture.InitCodecs()
	os.Exit(m.Run())
}

// A testUploader closes a segment after every full chunk of random pages.
type testUploader struct {
	bucket   *bucket.Bucket
	segments *bucket.Segments
	uploader *Uploader
}

func newTestUploader(lifetime context.Context, store *memstore.Store) testUploader {
	b := bucket.New(store, time.Now)
	segments := bucket.NewSegments(b, nil)
	return testUploader{b, segments, NewUploader(lifetime, b, segments, 64<<10)}
}

func (u testUploader) upload(ctx context.Context, content Content) ([][]format.Extent, error) {
	return u.uploader.Upload(ctx, graft.NewVolumeID(), gcpin.New(u.bucket), content.Pages())
}

// hangingStore returns a store whose requests last until they are cancelled. It counts
// those that are in flight.
func hangingStore(inFlight *atomic.Int32) *memstore.Store {
	return memstore.New().WithHook(func(ctx context.Context, _ *memstore.Request, _ func() error) error {
		inFlight.Add(1)
		defer inFlight.Add(-1)
		<-ctx.Done()
		return ctx.Err()
	})
}

func TestPagesAreStoredInOrderAndPinned(t *testing.T) {
	u := newTestUploader(t.Context(), memstore.New())
	content := Fill(0, 3*ChunkPages, 1)
	delete(content, 5)
	pin := gcpin.New(u.bucket)
	written, err := u.uploader.Upload(t.Context(), graft.NewVolumeID(), pin, content.Pages())
	Must(t, err)
	Equal(t, len(written), 3)
	for _, extents := range written {
		Equal(t, pin.UnmarkedAt(fixture.SegmentKey(extents)).IsZero(), false)
	}
	extents := slices.Concat(written...)
	Equal(t, slices.IsSortedFunc(extents, func(a, b format.Extent) int { return int(a.First) - int(b.First) }), true)
	_, err = u.segments.ReadExtents(t.Context(), extents, func(page remote.Page) error {
		if !bytes.Equal(page.Data, PageData(page.Index, content[page.Index])) {
			t.Errorf("page %d is wrong", page.Index)
		}
		delete(content, page.Index)
		return nil
	})
	Must(t, err)
	Equal(t, len(content), 0)
}

func TestBadPagesAreRefused(t *testing.T) {
	u := newTestUploader(t.Context(), memstore.New())
	page := remote.Page{Index: 3, Data: PageData(3, 2)}
	for _, pages := range [][]remote.Page{{page, page}, {{Data: []byte("short")}}} {
		_, err := u.uploader.Upload(t.Context(), graft.NewVolumeID(), gcpin.New(u.bucket), remote.PagesOf(pages))
		Fails(t, err, graft.ErrInvalid)
	}
}

func TestALoneUploadDoesNotWaitButConcurrentOnesShareASegment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, requests := fixture.Record(memstore.New())
		u := newTestUploader(t.Context(), store)
		began := time.Now()
		_, err := u.upload(t.Context(), Content{0: 2})
		Must(t, err)
		Equal(t, time.Since(began), 0)

		var uploads sync.WaitGroup
		for range 10 {
			uploads.Go(func() {
				if _, err := u.upload(t.Context(), Content{0: 2}); err != nil {
					t.Error(err)
				}
			})
		}
		uploads.Wait()
		Equal(t, requests.Count(memstore.Create, format.SegmentsPrefix), 2)
	})
}

func TestAFailedUploadReturnsOnlyStoredSegments(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		plain := memstore.New()
		errFull := errors.New("the store is full")
		var writes atomic.Int32
		u := newTestUploader(t.Context(), plain.WithHook(func(_ context.Context, _ *memstore.Request, act func() error) error {
			if writes.Add(1) == 2 {
				time.Sleep(time.Second)
				return errFull
			}
			return act()
		}))
		written, err := u.upload(t.Context(), Fill(0, 3*ChunkPages, 1))
		Fails(t, err, errFull)
		Equal(t, len(written), 2)
		for _, extents := range written {
			Equal(t, fixture.Exists(t, plain, fixture.SegmentKey(extents)), true)
		}
	})
}

func TestWritesAreLimitedAndEndWithTheirUpload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var inFlight atomic.Int32
		u := newTestUploader(t.Context(), hangingStore(&inFlight))
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			_, err := u.upload(ctx, Fill(0, 2*SegmentsAtOnce*ChunkPages, 1))
			ended <- err
		}()
		synctest.Wait()
		Equal(t, inFlight.Load(), SegmentsAtOnce)
		cancel()
		Fails(t, <-ended, context.Canceled)
		synctest.Wait()
		Equal(t, inFlight.Load(), 0)
	})
}

func TestASharedSegmentOutlivesAnUploadThatGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := newTestUploader(t.Context(), memstore.New())
		_, err := u.upload(t.Context(), Content{0: 2}) // makes the next uploads wait
		Must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		gaveUp := make(chan error)
		go func() {
			_, err := u.upload(ctx, Content{0: 2})
			gaveUp <- err
		}()
		_, err = u.upload(t.Context(), Content{0: 2})
		Must(t, err)
		Fails(t, <-gaveUp, context.DeadlineExceeded)
	})
}

func TestUploadsFailWhenTheLifetimeEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lifetime, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := newTestUploader(lifetime, hangingStore(new(atomic.Int32))).upload(t.Context(), Content{0: 2})
		Fails(t, err, bucket.ErrClosed)
	})
}
