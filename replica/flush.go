package replica

import (
	"errors"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/cockroachdb/pebble/v2"

	"graft/internal/pageset"
	"graft/replica/internal/localpb"
)

// checkpoint writes the volume's state and table to the index in one batch, so
// that replay can begin further on. The log is synced first: the index must
// never hold a commit that the log could lose. The caller holds saveMu.
func (v *Volume) checkpoint(durable bool) error {
	v.mu.Lock()
	verdict := v.link.verdict
	durable = durable || verdict != v.savedVerdict
	idle := !v.unsaved && v.table.changed.IsEmpty() && v.saved == v.log.written
	if v.failed != nil || idle && !durable {
		v.table.trim()
		v.mu.Unlock()
		return nil
	}
	batch := v.store.index.db.NewBatch()
	defer batch.Close()
	position := v.log.written
	rows, files, err := v.collectLocked(batch)
	v.mu.Unlock()

	if err == nil {
		err = v.commitBatch(batch, durable)
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	if err != nil {
		v.unsaved = true
		v.table.changed.Or(rows)
		for _, f := range files {
			f.changed = true
		}
		return err
	}
	v.saved = position
	v.savedVerdict = verdict
	v.generation++
	v.table.trim()
	return nil
}

// collectLocked fills the batch, and returns the rows and files that it took.
func (v *Volume) collectLocked(batch *pebble.Batch) (rows *roaring.Bitmap, files []*file, err error) {
	rows, v.table.changed, v.unsaved = v.table.changed, roaring.New(), false
	err = errors.Join(
		setMessage(batch, v.slot.key(stateTag), v.encodeLocked()),
		setMessage(batch, v.slot.key(standingTag), v.encodeStandingLocked()),
		batch.Delete(v.slot.numberedKey(generationTag, v.generation), nil),
		batch.Set(v.slot.numberedKey(generationTag, v.generation+1), nil, nil))
	var buf []byte
	for id := range roaring.Values(rows) {
		key := v.slot.numberedKey(chunkTag, id)
		if buf = v.table.loaded[id].appendTo(buf[:0]); len(buf) > 0 {
			err = errors.Join(err, batch.Set(key, buf, nil))
			continue
		}
		err = errors.Join(err, batch.Delete(key, nil))
	}
	for _, f := range v.files.byID {
		if !f.changed {
			continue
		}
		f.changed, files = false, append(files, f)
		key := v.slot.numberedKey(fileTag, uint32(f.id))
		if f.live > 0 {
			err = errors.Join(err, setMessage(batch, key, &localpb.File{Live: uint32(f.live), Chunks: pageset.Encode(f.chunks)}))
			continue
		}
		err = errors.Join(err, batch.Delete(key, nil))
	}
	return rows, files, err
}

func (v *Volume) encodeLocked() *localpb.State {
	m := v.encode()
	m.Salt = uint32(v.files.salt)
	m.LogFile, m.LogOffset = uint32(v.log.written.File), v.log.written.Offset
	m.LastCacheFile = uint32(v.cache.written.File)
	return m
}

func (v *Volume) commitBatch(batch *pebble.Batch, durable bool) error {
	if err := v.Persist(); err != nil {
		return err
	}
	if err := v.persistCache(); err != nil {
		return err
	}
	if err := v.store.space.need(indexReserve + 2*int64(batch.Len())); err != nil {
		return err
	}
	return batch.Commit(&pebble.WriteOptions{Sync: durable})
}

// persistCache syncs the cache files of a volume that counts on them. For
// others, a page that a crash lost fails its check and is fetched again. The
// caller holds saveMu.
func (v *Volume) persistCache() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.failed != nil || !v.keepsAllLocked() {
		return v.failed
	}
	files := slices.DeleteFunc(v.files.all(), func(f *file) bool { return f.id < cacheFiles || !f.unsynced })
	if err := v.syncFilesLocked(&v.cache, files); err != nil {
		return v.failLocked(err)
	}
	return nil
}

// save is a durable checkpoint.
func (v *Volume) save() error {
	v.saveMu.Lock()
	defer v.saveMu.Unlock()
	if err := v.checkpoint(true); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.failed
}
