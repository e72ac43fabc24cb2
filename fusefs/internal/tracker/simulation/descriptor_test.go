package simulation

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"graft/fusefs/internal/tracker"
)

// A descriptor is an open file. Its handle is nil if the file is outside the mount.
type descriptor struct {
	*folder
	name   string
	plain  *content
	handle *handle
}

func (d *descriptor) ReadAt(p []byte, offset int64) (int, error) {
	if d.handle == nil {
		return d.plain.ReadAt(p, offset)
	}
	n, err := d.mount.read(d.handle, p, offset)
	if !errors.Is(err, io.EOF) {
		d.w.must(err)
	}
	if !d.diverged {
		start := min(offset, d.length())
		d.compare(p[:n], d.plain.data[start:min(d.length(), start+int64(len(p)))], offset)
	}
	return n, err
}

// compare checks what the mount returned against the twin. Bytes that SQLite ignores may
// differ, and are copied to the twin: after a rollback the mount has the old bytes there,
// and a disk has the new bytes.
func (d *descriptor) compare(got, want []byte, offset int64) {
	if bytes.Equal(got, want) {
		return
	}
	if len(got) != len(want) || d.name != databaseName {
		d.w.failf("%d bytes at %d of %s differ from the plain file's %d", len(got), offset, d.name, len(want))
	}
	if d.journalHasPatch && offset < headerSize && !isHot(d.twin[journalName]) {
		d.journalHasPatch = false
		d.endPatch(true)
	}
	const smallestPage = 512
	for i := 0; i < len(got); i += smallestPage {
		end := min(len(got), i+smallestPage)
		at := offset + int64(i)
		if !bytes.Equal(got[i:end], want[i:end]) && !d.isIgnoredBySQLite(want[i:end], at) {
			d.w.failf("the database differs from the plain file after byte %d", at)
		}
	}
	copy(want, got)
}

// isIgnoredBySQLite reports whether those bytes of the plain file are unused, or were
// unused when the WAL began and have not been overwritten by a WAL checkpoint yet.
func (d *descriptor) isIgnoredBySQLite(plain []byte, at int64) bool {
	if isUnusedByte(d.w.history.current().database, at) {
		return true
	}
	if wal := d.twin[walName]; wal == nil || wal.Length() <= walHeaderSize {
		return isUnusedByte(d.plain.data, at)
	}
	base := d.beforeWAL
	return isUnusedByte(base, at) && bytes.HasPrefix(base[min(at, int64(len(base))):], plain)
}

func (d *descriptor) length() int64 {
	if d.handle == nil {
		return d.plain.Length()
	}
	length := d.mount.length(d.handle)
	if length != d.plain.Length() && !d.diverged {
		d.w.failf("%s has %d bytes, and the plain file %d", d.name, length, d.plain.Length())
	}
	return length
}

// The twin is changed first, since the daemon may die with the call half made.

func (d *descriptor) WriteAt(p []byte, offset int64) (int, error) {
	d.changes++
	if d.name == walName && offset == 0 {
		d.beforeWAL = slices.Clone(d.twin[databaseName].data)
	}
	n, err := d.plain.WriteAt(p, offset)
	if d.handle != nil {
		err = d.toSQLiteError(d.mount.write(d.handle, p, offset))
	}
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (d *descriptor) truncate(length int64) error {
	d.changes++
	if d.plain != nil {
		d.plain.resize(length)
	}
	if d.handle == nil {
		return nil
	}
	return d.toSQLiteError(d.mount.truncate(d.handle.kind, d.handle, length))
}

func (d *descriptor) allocate(length int64) error {
	d.changes++
	d.plain.resize(length)
	if d.handle == nil {
		return nil
	}
	return d.toSQLiteError(d.mount.allocate(d.handle, length))
}

func (d *descriptor) sync() error {
	if d.handle == nil {
		return nil
	}
	return d.toSQLiteError(d.mount.sync(d.handle))
}

func (d *descriptor) flush(lockOwner tracker.LockOwner) {
	if d.handle != nil {
		d.handle.Flush(lockOwner)
	}
}

func (d *descriptor) release() {
	if d.handle != nil {
		d.mount.release(d.handle)
	}
}

func (d *descriptor) close(lockOwner tracker.LockOwner) {
	d.flush(lockOwner)
	d.release()
}
