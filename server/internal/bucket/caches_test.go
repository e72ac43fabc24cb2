package bucket

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
)

func TestMain(m *testing.M) {
	fixture.InitCodecs()
	os.Exit(m.Run())
}

func readAndCheck(t *testing.T, s *Segments, extents ...format.Extent) error {
	t.Helper()
	delivered := 0
	_, err := s.ReadExtents(t.Context(), slices.Clone(extents), func(page remote.Page) error {
		if !bytes.Equal(page.Data, fixture.PageData(page.Index)) {
			t.Errorf("page %d is wrong", page.Index)
		}
		delivered++
		return nil
	})
	if err == nil {
		Equal(t, delivered, len(extents))
	}
	return err
}

func TestOnlyNearbyFramesShareARequest(t *testing.T) {
	store, requests := fixture.Record(memstore.New())
	pages := make([]pageset.Index, 20)
	for i := range pages {
		pages[i] = pageset.Index(i)
	}
	extents := fixture.NewVolume(t, store).Segment(pages...)
	Must(t, readAndCheck(t, NewSegments(New(store, time.Now), nil), extents[19], extents[3], extents[0]))
	Equal(t, requests.Count(memstore.GetRange, format.SegmentsPrefix), 2)
}

func TestRangesThatTheCacheLacksComeFromTheStore(t *testing.T) {
	store := memstore.New()
	extents := fixture.NewVolume(t, store).Segment(0, 1)
	cache, err := OpenSegmentCache(t.TempDir(), 1<<20, slog.New(slog.DiscardHandler))
	Must(t, err)
	s := NewSegments(New(store, time.Now), cache)
	// After the first read, the cached file has a hole where the first frame belongs.
	for _, i := range []int{1, 0, 0, 1} {
		Must(t, readAndCheck(t, s, extents[i]))
	}
	hits, misses := s.CacheReads()
	Equal(t, hits, 2)
	Equal(t, misses, 2)
}

func TestADamagedFrameIsNotDelivered(t *testing.T) {
	store := memstore.New()
	extents := fixture.NewVolume(t, store).Segment(0)
	data, err := store.Get(t.Context(), fixture.SegmentKey(extents))
	Must(t, err)
	data[100] ^= 1
	Must(t, store.Put(t.Context(), fixture.SegmentKey(extents), data))
	Fails(t, readAndCheck(t, NewSegments(New(store, time.Now), nil), extents...), graft.ErrDamaged)
}

func TestAPartsFetchOutlivesTheCallerThatStartedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		plain := memstore.New()
		v := fixture.NewVolume(t, plain)
		root := v.Checkpoint(v.Commit(v.Segment(0)...).Extents...)
		reads := 0
		slow := plain.WithHook(func(ctx context.Context, _ *memstore.Request, act func() error) error {
			reads++
			time.Sleep(time.Minute)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return act()
		})
		parts := NewParts(t.Context(), New(slow, time.Now))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := parts.Load(ctx, root, root.Parts[0])
		Fails(t, err, context.DeadlineExceeded)
		for range 2 {
			part, err := parts.Load(t.Context(), root, root.Parts[0])
			Must(t, err)
			Equal(t, len(part.Extents), 1)
		}
		Equal(t, reads, 1)
	})
}

func TestADamagedPartIsNotCached(t *testing.T) {
	store := memstore.New()
	v := fixture.NewVolume(t, store)
	root := v.Checkpoint(v.Commit(v.Segment(0)...).Extents...)
	backup := store.Clone()
	Must(t, store.Put(t.Context(), format.PartKey(root.Parts[0].ID), []byte("corrupted")))
	parts := NewParts(t.Context(), New(store, time.Now))
	// A root with no parts starts no prefetch, which could cache the damaged bytes again.
	bare := &format.Root{Entry: root.Entry}
	_, err := parts.Load(t.Context(), bare, root.Parts[0])
	Fails(t, err, graft.ErrDamaged)
	store.Restore(backup)
	_, err = parts.Load(t.Context(), bare, root.Parts[0])
	Must(t, err)
}
