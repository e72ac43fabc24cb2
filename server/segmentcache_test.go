package server

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
)

func TestSegmentCache(t *testing.T) {
	// Each segment takes 33 pages, and three fit.
	opts := Options{CacheDir: t.TempDir(), CacheSize: 110 * graft.PageSize}
	synctest.Test(t, func(t *testing.T) {
		store, recorder := recordRequests(memstore.New())
		v := NewVolume(t, open(t, store, opts), "")
		misses := func(segment uint32) int {
			t.Helper()
			recorder.take()
			got, err := v.Read(roaring.BitmapOf(32*segment + 9))
			Must(t, err)
			Equal(t, got.GetCardinality(), 1)
			return recorder.take().count(format.SegmentsPrefix)
		}
		for i := range pageset.Index(3) {
			v.Write(Fill(32*i, 32*i+32, 1))
		}
		Equal(t, misses(0), 0)
		v.Write(Fill(96, 128, 1))
		Equal(t, misses(0)+misses(2)+misses(3), 0)
		Equal(t, misses(1), 1)
		Equal(t, misses(1), 0)

		v = v.Via(open(t, store, opts))
		Equal(t, misses(1)+misses(3), 0)
		files, err := filepath.Glob(filepath.Join(opts.CacheDir, "*"))
		Must(t, err)
		for _, file := range files {
			Must(t, os.WriteFile(file, PageData(0, 1), 0o600))
		}
		Equal(t, misses(3), 1)
		Equal(t, misses(3), 0)
		v.Check()

		opts.CacheSize = 40 * graft.PageSize
		open(t, store, opts)
		files, err = filepath.Glob(filepath.Join(opts.CacheDir, "*"))
		Must(t, err)
		Equal(t, len(files), 1)
	})
}

func TestAReadContinuesInTheStoreWhereTheCacheEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const pages, cached = 512, 200
		store, recorder := recordRequests(memstore.New())
		v := NewVolume(t, open(t, store, Options{}), "")
		v.Write(Fill(0, pages, 1))
		v = v.Via(open(t, store, Options{CacheDir: t.TempDir(), CacheSize: 1 << 30}))
		requests := func(end uint64) int {
			t.Helper()
			wanted := roaring.New()
			wanted.AddRange(0, end)
			recorder.take()
			got, err := v.Read(wanted)
			Must(t, err)
			Equal(t, got.Equals(wanted), true)
			return recorder.take().count(format.SegmentsPrefix)
		}
		Equal(t, requests(cached), 1)
		Equal(t, requests(pages), 1)
		Equal(t, requests(pages), 0)
	})
}
