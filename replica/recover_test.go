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
	"graft/replica/internal/record"
	"graft/replica/internal/simdisk"
)

// spoiled returns the client that starts after a kill, and a flipped bit at an
// offset of its first log file.
func (r *rig) spoiled(offset uint32) *rig {
	disk, name := r.disk.AfterKill(), path.Join(r.Dir(), fileName(1))
	content := disk.Files(r.Dir())[name]
	content[offset] ^= 1
	must(r.t, disk.Damage(name, content))
	return r.on(disk)
}

func wantDamageIn(t *testing.T, err error, name string) {
	t.Helper()
	if wantError(t, err, graft.ErrDamaged); !strings.Contains(err.Error(), name) {
		t.Fatalf("%q does not name %s", err, name)
	}
}

// failOnce makes the next I/O of a kind on a file with that suffix fail.
func (r *rig) failOnce(kind simdisk.Op, suffix string, err error) {
	r.disk.SetHook(func(op simdisk.Op, name string) error {
		if op != kind || !strings.HasPrefix(name, r.Dir()) || !strings.HasSuffix(name, suffix) {
			return nil
		}
		r.disk.SetHook(nil)
		return err
	})
}

func TestTornTailIsToldFromDamage(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 1, 1)
	r.write(0, 1, 2)
	must(t, r.Commit(nil))
	inChange := r.log.written.Offset - 3

	torn := r.spoiled(inChange)
	torn.expect(0, 1, 1)
	torn.fsync(1, 1, 1)
	torn.afterPowerCut().expect(0, 2, 1)

	must(t, r.Persist())
	wantDamageIn(t, r.spoiled(inChange).Err(), fileName(1))
}

func TestDamagedPageCostsOnlyThatPage(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 3, 1)
	inPage1 := uint32(record.HeaderSize + record.PageSize + 100)

	unpushed := r.spoiled(inPage1)
	unpushed.expect(0, 1, 1)
	unpushed.expect(2, 1, 1)
	wantDamageIn(t, check(unpushed, 1, 1, 1), fileName(1))
	wantDamageIn(t, unpushed.Push(t.Context(), nil), fileName(1))
	if verified, err := unpushed.Verify(t.Context(), nil); err != nil || len(verified.Damaged) != 1 {
		t.Errorf("Verify gave %+v, %v", verified, err)
	}
	unpushed.fsync(1, 1, 1)
	unpushed.expectLocal(0, 3, 1)

	r.expectPushed(1)
	pushed := r.spoiled(inPage1)
	if verified, err := pushed.Verify(t.Context(), nil); err != nil || verified.Mended != 1 || len(verified.Damaged) > 0 {
		t.Errorf("Verify gave %+v, %v", verified, err)
	}
	pushed.expectLocal(0, 3, 1)
}

func TestFailedSyncIsNeverLaterASuccess(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 1, 1)
	r.write(0, 1, 2)
	must(t, r.Commit(nil))
	r.failOnce(simdisk.Sync, ".log", syscall.EIO)
	for range 2 {
		wantError(t, r.Persist(), syscall.EIO)
		wantError(t, r.Push(t.Context(), nil), syscall.EIO)
		wantError(t, r.Truncate(0), syscall.EIO)
		wantError(t, r.Status().LastError, syscall.EIO)
	}
	r.afterPowerCut().expect(0, 1, 1)
}

func TestFailedSyncOfTheCacheNeverEndsInHydrated(t *testing.T) {
	_, r := cold(t, 8, Options{})
	r.failOnce(simdisk.Sync, ".cache", syscall.EIO)
	for range 2 {
		wantError(t, r.Hydrate(t.Context(), nil), syscall.EIO)
	}
	if r.afterPowerCut().Status().Hydrated {
		t.Error("the volume claims to be hydrated")
	}
}

// What a failed write left on the disk must not pass for the pages that follow.
func TestPlaceOfAFailedWriteIsNotUsedAgain(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 16, 1)
	r.failOnce(simdisk.Write, ".log", syscall.ENOSPC)
	_, err := r.WriteAt(stamped(0, 16, 2), 0)
	wantError(t, err, syscall.ENOSPC)
	before := r.disk.Files(r.Dir())
	r.fsync(0, 16, 3)
	for name, content := range before {
		if !bytes.HasPrefix(r.disk.Files(r.Dir())[name], bytes.TrimRight(content, "\x00")) {
			t.Errorf("%s was written over", name)
		}
	}
	r.afterPowerCut().expect(0, 16, 3)
}

func TestFullDiskLosesNothing(t *testing.T) {
	_, r := cold(t, 8, Options{})
	r.disk.SetFree(pageReserve + 2*spaceCredit)
	page, err := 8, error(nil)
	for ; err == nil; page += 64 {
		_, err = r.WriteAt(stamped(page, 64, 1), int64(page)*graft.PageSize)
	}
	wantError(t, err, syscall.ENOSPC)
	written := page - 64
	must(t, errors.Join(r.Commit(nil), r.Persist()))
	r.expect(0, written, 1)

	r.disk.SetFree(0)
	_, err = r.WriteAt(stamped(0, 1, 2), 0)
	wantError(t, err, syscall.ENOSPC)
	wantError(t, r.store.Reclaim(), syscall.ENOSPC)
	r.expect(0, written, 1)

	r.disk.SetFree(1 << 30)
	r.publish(written, 1, 1)
	r.reclaim()
	r.afterPowerCut().expect(0, written+1, 1)
}

// rewind makes the index forget the batches from those that early has up to
// those that late has, as Pebble may when its files are damaged.
func rewind(t *testing.T, db *pebble.DB, early, late map[string][]byte) {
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

func TestIndexThatForgetsIsNoticed(t *testing.T) {
	t.Run("a checkpoint in the middle", func(t *testing.T) {
		r := newRig(t, Options{})
		var states []map[string][]byte
		for i, page := range []int{0, 0, chunkPages} {
			r.fsync(page, 1, byte(1+i))
			r.reclaim()
			states = append(states, rows(t, r.store.index.db))
		}
		rewind(t, r.store.index.db, states[0], states[1])
		wantDamageIn(t, r.afterPowerCut().Err(), "/data/index")
	})
	t.Run("the last checkpoint, with the log deleted", func(t *testing.T) {
		r := newRig(t, Options{CacheSize: 1})
		early := rows(t, r.store.index.db)
		r.publish(0, 4, 1)
		r.reclaim()
		rewind(t, r.store.index.db, early, rows(t, r.store.index.db))
		wantDamageIn(t, r.on(r.disk.AfterKill()).Err(), "/data/index")
	})
}

func TestClosedStoreRefusesAndDoesNotPanic(t *testing.T) {
	_, r := cold(t, 4, Options{})
	view := r.View()
	for range 2 {
		must(t, r.store.Close())
	}
	_, err := r.store.Add(t.Context(), Spec{Volume: r.spec, Remote: r.tap, Fixed: true})
	for _, err := range []error{
		err, r.store.Remove(r.Volume), check(r, 0, 1, 1), check(view, 0, 1, 1), r.Truncate(0), r.Persist(),
		r.Push(t.Context(), nil), r.Pull(t.Context(), 0), r.Hydrate(t.Context(), nil), r.SetSettings(nil),
	} {
		wantError(t, err, ErrClosed)
	}
}

// Pebble moves on to a new manifest each time it opens.
func TestPowerCutWhileTheIndexChangesItsManifest(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 1, 1)
	disk := r.disk.AfterKill()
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
	must(t, r.on(disk).store.Close())
	if len(cuts) == 0 {
		t.Fatal("the index made no marker")
	}
	for _, cut := range cuts {
		r.on(cut).expect(0, 1, 1)
	}
}
