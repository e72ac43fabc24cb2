package replica

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"

	"graft"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
)

// replayLocked applies the log from where the index stands to the first record
// that fails its check. If a seal says that more was synced, that is damage;
// otherwise it is the tail that a crash tore, and is dropped.
func (v *Volume) replayLocked() error {
	ids := slices.DeleteFunc(slices.Sorted(maps.Keys(v.files.byID)), func(id record.FileID) bool {
		return id < v.saved.File || id >= cacheFiles
	})
	sealed, ends, err := v.surveyLocked(ids)
	if err != nil {
		return err
	}
	at := v.saved
	for {
		content, err := v.readLogLocked(at.File)
		if err != nil {
			return err
		}
		end, continued := ends[at.File]
		if continued {
			content = content[:min(len(content), int(end))]
		}
		if at, err = v.replayFileLocked(content, at, sealed); err != nil {
			return err
		}
		if !continued || at.Offset != end {
			break
		}
		at = record.Position{File: at.File + 1, Offset: uint32(record.HeaderSize)}
	}
	if at.Before(sealed) {
		return v.breachLocked(at, ends)
	}

	for _, id := range ids {
		if id > at.File {
			if err := v.files.fs.Remove(v.files.get(id).path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			delete(v.files.byID, id)
		}
	}
	v.log.written, v.mustSync, v.synced = at, at, at
	return syncDir(v.files.fs, v.Dir())
}

// breachLocked names what may have stopped replay short of what was synced.
func (v *Volume) breachLocked(at record.Position, ends map[record.FileID]uint32) error {
	this, next := v.files.get(at.File), v.files.get(at.File+1)
	end, continued := ends[at.File]
	text := fmt.Sprintf("the log breaks off at offset %d of %s, though more was synced", at.Offset, this.path)
	switch {
	case this.size > 0 && continued && at.Offset < end:
	case this.size > 0 && next.size > 0:
		text += fmt.Sprintf(", or the start of %s is unreadable", next.path)
	default:
		text += fmt.Sprintf("; if a log file is missing, the index %s may have lost its last changes", v.store.index.dir)
	}
	return fmt.Errorf("%w: %s", graft.ErrDamaged, text)
}

// surveyLocked syncs the log files, since what a killed process wrote may be
// in the kernel's memory alone. It returns how far the log is known to have
// been synced before, and where each file that has a successor ends.
func (v *Volume) surveyLocked(ids []record.FileID) (sealed record.Position, ends map[record.FileID]uint32, err error) {
	ends = map[record.FileID]uint32{}
	for _, id := range ids {
		if err := v.settleFileLocked(id); err != nil {
			return sealed, nil, err
		}
		content, err := v.readLogLocked(id)
		if err != nil {
			return sealed, nil, err
		}
		if header, ok := v.files.salt.Parse(content, record.Position{File: id}); ok {
			if ends[id-1], ok = header.PreviousEnd(); !ok {
				return sealed, nil, fmt.Errorf("%w: %s was written by a later release of Graft", graft.ErrUnsupported, v.files.get(id).path)
			}
		}
		for durable := range v.files.salt.Seals(id, content) {
			if sealed.Before(durable) {
				sealed = durable
			}
		}
	}
	return sealed, ends, nil
}

func (v *Volume) settleFileLocked(id record.FileID) error {
	handle, err := v.files.fs.OpenReadWrite(v.files.get(id).path, "replica")
	if err != nil {
		return err
	}
	err = handle.SyncData()
	// After a failed sync the kernel may keep bytes that the disk never got.
	dropCache(handle)
	return errors.Join(err, handle.Close())
}

// readLogLocked returns nothing for a file that was reclaimed or never made.
func (v *Volume) readLogLocked(id record.FileID) ([]byte, error) {
	f := v.files.byID[id]
	if f == nil || f.size == 0 {
		return nil, nil
	}
	handle, err := v.files.fs.Open(f.path)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	content := make([]byte, f.size)
	if _, err := io.ReadFull(handle, content); err != nil {
		return nil, fmt.Errorf("reading %s: %w", f.path, err)
	}
	return content, nil
}

func (v *Volume) replayFileLocked(content []byte, at, sealed record.Position) (record.Position, error) {
	for int(at.Offset) < len(content) {
		rest := content[at.Offset:]
		r, ok := v.files.salt.Parse(rest, at)
		if !ok {
			size, ok := v.files.salt.Skip(rest, at)
			if !ok || !at.Before(sealed) {
				break
			}
			at = at.Plus(size)
			continue
		}
		if r.Kind == record.Change {
			var change localpb.Change
			err := unmarshal(r.Payload, &change)
			if err == nil {
				err = v.applyLocked(&change)
			}
			if err != nil {
				return at, fmt.Errorf("offset %d of %s: %w", at.Offset, v.files.get(at.File).path, err)
			}
		}
		at = at.Plus(r.Size())
	}
	return at, nil
}
