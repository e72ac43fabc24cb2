package index

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2"

	"graft"
	"graft/replica/internal/localpb"
	"graft/replica/internal/simdisk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) *DB {
	db, err := Open(simdisk.New(), "/index", slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func commit(t *testing.T, db *DB, fill func(*Batch)) {
	batch := db.NewBatch()
	defer batch.Close()
	fill(batch)
	must(t, batch.Commit(false))
}

// These bytes are on people's disks.
func TestKeysDoNotChange(t *testing.T) {
	if got := string(Slot(0x0102).NumberedKey(ChunkTag, 3)); got != "v\x00\x00\x00\x00\x00\x00\x01\x02c\x00\x00\x00\x03" {
		t.Errorf("got %q", got)
	}
}

func TestDeleteSlotSparesItsNeighbours(t *testing.T) {
	db := open(t)
	for _, slot := range []Slot{255, 256, 257} {
		commit(t, db, func(b *Batch) { b.StartGenerations(slot) })
	}
	must(t, db.DeleteSlot(256))
	slots, err := db.Slots()
	must(t, err)
	if !slices.Equal(slots, []Slot{255, 257}) {
		t.Errorf("got %v", slots)
	}
}

func TestGenerationShowsALostBatch(t *testing.T) {
	db := open(t)
	commit(t, db, func(b *Batch) { b.StartGenerations(1) })
	commit(t, db, func(b *Batch) { b.AdvanceGeneration(1, FirstGeneration) })
	if got, err := db.Generation(1); got != FirstGeneration+1 || err != nil {
		t.Fatalf("got %d, %v", got, err)
	}
	commit(t, db, func(b *Batch) { b.AdvanceGeneration(1, FirstGeneration+2) })
	if _, err := db.Generation(1); !errors.Is(err, ErrLostWrites) {
		t.Errorf("got %v", err)
	}
}

func TestUnmarshalRefusesFieldsOfALaterRelease(t *testing.T) {
	const field15 = "\x78\x01"
	if err := Unmarshal([]byte(field15), &localpb.File{}); !errors.Is(err, graft.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}

// If compactions stopped, Pebble would in the end stall all writes.
func TestCompactionsKeepUpWithWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t)
		random := rand.NewChaCha8([32]byte{})
		value := make([]byte, 4096)
		for range 40 {
			for chunk := range uint32(16) {
				_, _ = random.Read(value)
				must(t, db.Set(Slot(1).NumberedKey(ChunkTag, chunk), value))
			}
			must(t, db.Pebble().Flush())
		}
		synctest.Wait()
		if m := db.Pebble().Metrics(); m.Compact.Count < 2 || m.Levels[0].Sublevels > 4 {
			t.Errorf("%d compactions have left %d sublevels", m.Compact.Count, m.Levels[0].Sublevels)
		}
	})
}

// A fakeDB has a number of compactions waiting.
type fakeDB struct {
	waiting, started int
	afterAsked       func()
}

func (*fakeDB) GetAllowedWithoutPermission() int { return 1 }

func (db *fakeDB) GetWaitingCompaction() (bool, pebble.WaitingCompaction) {
	waiting := db.waiting > 0
	if hook := db.afterAsked; hook != nil {
		db.afterAsked = nil
		hook()
	}
	return waiting, pebble.WaitingCompaction{}
}

func (db *fakeDB) Schedule(pebble.CompactionGrantHandle) bool {
	db.waiting--
	db.started++
	return true
}

func TestSchedulerRunsOneCompactionAtATimeAndForgetsNone(t *testing.T) {
	db := &fakeDB{}
	s := &serialScheduler{}
	s.Register(1, db)
	request := func() {
		if granted, _ := s.TrySchedule(); granted {
			db.started++
		} else {
			db.waiting++
		}
	}
	wantStarted := func(want int) {
		t.Helper()
		if db.started != want {
			t.Fatalf("%d compactions have started, want %d", db.started, want)
		}
	}
	for range 3 {
		request()
	}
	wantStarted(1)
	s.Done()
	wantStarted(2)
	s.Done()
	wantStarted(3)

	db.afterAsked = request // just after Pebble has said that nothing waits
	s.Done()
	wantStarted(4)
	s.Done()
	request()
	wantStarted(5)

	request()
	s.Unregister()
	s.Done()
	wantStarted(5)
}
