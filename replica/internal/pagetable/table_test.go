package pagetable

import (
	"log/slog"
	"slices"
	"testing"

	"graft/replica/internal/extent"
	"graft/replica/internal/index"
	"graft/replica/internal/record"
	"graft/replica/internal/simdisk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTable(t *testing.T) *Table {
	db, err := index.Open(simdisk.New(), "/index", slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return New(db, 1)
}

func run(first, count uint32, file record.FileID) extent.Run {
	return extent.Run{First: first, Count: count, At: record.Position{File: file}}
}

func flush(t *testing.T, table *Table) {
	batch := table.index.NewBatch()
	defer batch.Close()
	table.TakeChanges(batch)
	must(t, batch.Commit(false))
}

func reload(t *testing.T, table *Table) *Table {
	loaded := New(table.index, table.slot)
	must(t, loaded.Load())
	return loaded
}

// wantFiles checks the file of each page from first on. Zero means no location.
func wantFiles(t *testing.T, table *Table, first uint32, want ...record.FileID) {
	t.Helper()
	for i, file := range want {
		r, _, err := table.Find(first + uint32(i))
		must(t, err)
		if r.At.File != file {
			t.Fatalf("page %d is in file %d, want %d", first+uint32(i), r.At.File, file)
		}
	}
}

func wantUsage(t *testing.T, table *Table, file record.FileID, want Usage) {
	t.Helper()
	if got := table.Usage(file); got != want {
		t.Fatalf("file %d has the usage %+v, want %+v", file, got, want)
	}
}

func TestLocationsAndCountsSurviveAFlush(t *testing.T) {
	table := newTable(t)
	must(t, table.Put(run(0, 5, 1)))
	must(t, table.Put(run(1000, 1, 3)))
	flush(t, table)
	must(t, table.Put(run(1, 2, 2)))
	must(t, table.Cut(4, 2000))
	wantFiles(t, reload(t, table), 0, 1, 1, 1, 1, 1)

	flush(t, table)
	for _, table := range []*Table{table, reload(t, table)} {
		wantFiles(t, table, 0, 1, 2, 2, 1, 0)
		wantFiles(t, table, 1000, 0)
		wantUsage(t, table, 1, Usage{Live: 2})
		wantUsage(t, table, 3, Usage{})
		if table.Pages() != 4 || table.HasChanges() {
			t.Errorf("%d pages; changes: %v", table.Pages(), table.HasChanges())
		}
	}
}

func TestChangesOfAFailedFlushGoIntoTheNext(t *testing.T) {
	table := newTable(t)
	must(t, table.Put(run(0, 2, 1)))
	batch := table.index.NewBatch()
	table.RestoreChanges(table.TakeChanges(batch))
	batch.Close()
	flush(t, table)
	wantFiles(t, reload(t, table), 0, 1, 1)
}

func TestTrimDropsOnlyFlushedRows(t *testing.T) {
	const chunks = cachedRuns / 4
	table := newTable(t)
	for chunk := range uint32(chunks) {
		must(t, table.Put(run(chunk*extent.ChunkPages, 1, 1)))
	}
	table.Trim()
	flush(t, table)
	table.Trim()
	if len(table.loaded) >= chunks {
		t.Error("no row was dropped from memory")
	}
	for chunk := range uint32(chunks) {
		wantFiles(t, table, chunk*extent.ChunkPages, 1)
	}
}

func TestPinnedPagesKeepTheirFileInUse(t *testing.T) {
	table := newTable(t)
	must(t, table.Put(run(0, 4, 1)))
	pinned := table.NewPinned()
	must(t, pinned.PinFromTable(1, 3))
	must(t, table.Put(run(0, 4, 2)))
	wantUsage(t, table, 1, Usage{Pinned: 2})
	if got := pinned.Find(2); got != run(0, 4, 1).Part(2, 3) {
		t.Errorf("page 2 is pinned at %v", got)
	}

	pinned.Put(run(1, 1, 3))
	wantUsage(t, table, 1, Usage{Pinned: 1})
	pinned.Cut(2, 1<<32)
	wantUsage(t, table, 1, Usage{})
	pinned.Clear()
	wantUsage(t, table, 3, Usage{})
}

func TestPinnedRunsAreEncodedInOrder(t *testing.T) {
	pinned := newTable(t).NewPinned()
	want := extent.Runs{run(0, 1, 1), run(5, 1, 1), run(300, 1, 1), run(900, 1, 1)}
	pinned.Put(want[3], want[1], want[2], want[0])
	got, err := extent.Decode(pinned.Encode())
	must(t, err)
	if !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}
