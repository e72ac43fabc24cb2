package replica

import (
	"bytes"
	"errors"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"graft"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/extent"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/record"
	"graft/replica/internal/simdisk"
)

// withFlippedBit returns the client that starts up after a kill, with one bit
// flipped at an offset of its first log file.
func (c *testClient) withFlippedBit(offset uint32) *testClient {
	disk := c.disk.AfterKill()
	name := path.Join(c.Dir(), pagelog.FileName(1))
	content := disk.Files(c.Dir())[name]
	content[offset] ^= 1
	must(c.t, disk.Damage(name, content))
	return c.restartOn(disk)
}

func wantDamageIn(t *testing.T, err error, name string) {
	t.Helper()
	wantError(t, err, graft.ErrDamaged)
	if !strings.Contains(err.Error(), name) {
		t.Fatalf("%q does not name %s", err, name)
	}
}

// failOnce makes the next I/O of a kind on a file with that suffix fail.
func (c *testClient) failOnce(kind simdisk.Op, suffix string, err error) {
	c.disk.SetHook(func(op simdisk.Op, name string) error {
		if op != kind || !strings.HasPrefix(name, c.Dir()) || !strings.HasSuffix(name, suffix) {
			return nil
		}
		c.disk.SetHook(nil)
		return err
	})
}

func TestTornTailIsToldFromDamage(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 1, 1)
	c.write(0, 1, 2)
	must(t, c.Commit(nil))
	inChange := c.local.log.End().Offset - 3

	torn := c.withFlippedBit(inChange)
	torn.expect(0, 1, 1)
	torn.fsync(1, 1, 1)
	torn.afterPowerCut().expect(0, 2, 1)

	must(t, c.Persist())
	wantDamageIn(t, c.withFlippedBit(inChange).Err(), pagelog.FileName(1))
}

func TestDamagedPageCostsOnlyThatPage(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 3, 1)
	inPage1 := uint32(record.HeaderSize + record.PageSize + 100)

	unpushed := c.withFlippedBit(inPage1)
	unpushed.expect(0, 1, 1)
	unpushed.expect(2, 1, 1)
	wantDamageIn(t, checkPages(unpushed, 1, 1, 1), pagelog.FileName(1))
	wantDamageIn(t, unpushed.Push(t.Context(), nil), pagelog.FileName(1))
	if verified, err := unpushed.Verify(t.Context(), nil); err != nil || len(verified.Damaged) != 1 {
		t.Errorf("Verify gave %+v, %v", verified, err)
	}
	unpushed.fsync(1, 1, 1)
	unpushed.expectLocal(0, 3, 1)

	c.expectPushed(1)
	pushed := c.withFlippedBit(inPage1)
	if verified, err := pushed.Verify(t.Context(), nil); err != nil || verified.Repaired != 1 || len(verified.Damaged) > 0 {
		t.Errorf("Verify gave %+v, %v", verified, err)
	}
	pushed.expectLocal(0, 3, 1)
}

func TestFailedSyncIsNeverLaterASuccess(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 1, 1)
	c.write(0, 1, 2)
	must(t, c.Commit(nil))
	c.failOnce(simdisk.Sync, ".log", syscall.EIO)
	for range 2 {
		wantError(t, c.Persist(), syscall.EIO)
		wantError(t, c.Push(t.Context(), nil), syscall.EIO)
		wantError(t, c.Truncate(0), syscall.EIO)
		wantError(t, c.Status().LastError, syscall.EIO)
	}
	c.afterPowerCut().expect(0, 1, 1)
}

func TestFailedSyncOfTheCacheNeverEndsInHydrated(t *testing.T) {
	_, c := writerAndColdReader(t, 8, Options{})
	c.failOnce(simdisk.Sync, ".cache", syscall.EIO)
	for range 2 {
		wantError(t, c.Hydrate(t.Context(), nil), syscall.EIO)
	}
	if c.afterPowerCut().Status().Hydrated {
		t.Error("the volume claims to be hydrated")
	}
}

// The bytes that a failed write left on the disk must not be taken for later pages.
func TestOffsetOfAFailedWriteIsNotUsedAgain(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 16, 1)
	c.failOnce(simdisk.Write, ".log", syscall.ENOSPC)
	_, err := c.WriteAt(versionedPages(0, 16, 2), 0)
	wantError(t, err, syscall.ENOSPC)
	before := c.disk.Files(c.Dir())
	c.fsync(0, 16, 3)
	for name, content := range before {
		if !bytes.HasPrefix(c.disk.Files(c.Dir())[name], bytes.TrimRight(content, "\x00")) {
			t.Errorf("%s was written over", name)
		}
	}
	c.afterPowerCut().expect(0, 16, 3)
}

func TestFullDiskLosesNothing(t *testing.T) {
	_, c := writerAndColdReader(t, 8, Options{})
	c.disk.SetFree(diskspace.PageReserve + 2*diskspace.CheckEvery)
	page := 8
	var err error
	for ; err == nil; page += 64 {
		_, err = c.WriteAt(versionedPages(page, 64, 1), int64(page)*graft.PageSize)
	}
	wantError(t, err, syscall.ENOSPC)
	written := page - 64
	must(t, errors.Join(c.Commit(nil), c.Persist()))
	c.expect(0, written, 1)

	c.disk.SetFree(0)
	_, err = c.WriteAt(versionedPages(0, 1, 2), 0)
	wantError(t, err, syscall.ENOSPC)
	wantError(t, c.store.Reclaim(), syscall.ENOSPC)
	c.expect(0, written, 1)

	c.disk.SetFree(1 << 30)
	c.fsyncAndPush(written, 1, 1)
	c.reclaim()
	c.afterPowerCut().expect(0, written+1, 1)
}

// loseBatches makes the index lose the batches that were written between two
// copies of its rows, as Pebble may when its files are damaged.
func loseBatches(t *testing.T, db *pebble.DB, early, late map[string][]byte) {
	now := rows(t, db)
	for _, state := range []map[string][]byte{early, late} {
		for key := range state {
			old, had := early[key]
			_, has := now[key]
			_, then := late[key]
			switch {
			case has != then || !bytes.Equal(now[key], late[key]):
			case had:
				must(t, db.Set([]byte(key), old, pebble.Sync))
			default:
				must(t, db.Delete([]byte(key), pebble.Sync))
			}
		}
	}
}

func rows(t *testing.T, db *pebble.DB) map[string][]byte {
	it, err := db.NewIter(nil)
	must(t, err)
	defer it.Close()
	all := map[string][]byte{}
	for it.First(); it.Valid(); it.Next() {
		all[string(it.Key())] = slices.Clone(it.Value())
	}
	return all
}

func TestLostIndexBatchIsDetected(t *testing.T) {
	t.Run("a flush in the middle", func(t *testing.T) {
		c := newTestClient(t, Options{})
		var states []map[string][]byte
		for i, page := range []int{0, 0, extent.ChunkPages} {
			c.fsync(page, 1, byte(1+i))
			c.reclaim()
			states = append(states, rows(t, c.store.index.Pebble()))
		}
		loseBatches(t, c.store.index.Pebble(), states[0], states[1])
		wantDamageIn(t, c.afterPowerCut().Err(), "/data/index")
	})
	t.Run("the last flush, with the log deleted", func(t *testing.T) {
		c := newTestClient(t, Options{CacheSize: 1})
		early := rows(t, c.store.index.Pebble())
		c.fsyncAndPush(0, 4, 1)
		c.reclaim()
		loseBatches(t, c.store.index.Pebble(), early, rows(t, c.store.index.Pebble()))
		wantDamageIn(t, c.restartOn(c.disk.AfterKill()).Err(), "/data/index")
	})
}

func TestClosedStoreRefusesAndDoesNotPanic(t *testing.T) {
	_, c := writerAndColdReader(t, 4, Options{})
	view := c.View()
	for range 2 {
		must(t, c.store.Close())
	}
	_, err := c.store.Add(t.Context(), Spec{Volume: c.spec, Remote: c.spy, Fixed: true})
	for _, err := range []error{
		err, c.store.Remove(c.Volume), checkPages(c, 0, 1, 1), checkPages(view, 0, 1, 1), c.Truncate(0), c.Persist(),
		c.Push(t.Context(), nil), c.Pull(t.Context(), 0), c.Hydrate(t.Context(), nil), c.SetSettings(nil),
	} {
		wantError(t, err, ErrClosed)
	}
}

// Pebble moves on to a new manifest each time it opens.
func TestPowerCutWhileTheIndexChangesItsManifest(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 1, 1)
	disk := c.disk.AfterKill()
	var mu sync.Mutex // guards the two below
	var cuts []*simdisk.Disk
	steps := 0
	disk.SetHook(func(_ simdisk.Op, name string) error {
		mu.Lock()
		defer mu.Unlock()
		if strings.Contains(name, "marker.manifest") {
			steps = 2
		}
		for seed := uint64(0); steps > 0 && seed < 12; seed++ {
			cuts = append(cuts, disk.AfterPowerCut(seed, 0.5))
		}
		steps--
		return nil
	})
	must(t, c.restartOn(disk).store.Close())
	if len(cuts) == 0 {
		t.Fatal("the index made no marker")
	}
	for _, cut := range cuts {
		c.restartOn(cut).expect(0, 1, 1)
	}
}
