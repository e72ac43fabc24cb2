package pagelog

import (
	"github.com/cockroachdb/pebble/v2/vfs"

	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/record"
)

// An Appender adds records to one sequence of files: the log or the cache. It
// never returns to a file that it has ended, or to one from before a restart.
//
// Log.mu guards it, and no record stays buffered when that lock is released.
// Outside this package it is valid only during the callback that receives it.
type Appender struct {
	files    *fileSet
	fileSize int64
	onRotate func()

	file        *File           // nil until there is something to write
	written     record.Position // the end of the records in the file
	buf         *[]byte         // the records added since begin
	dirUnsynced bool            // a file was created since the directory was last synced
}

// AddPage adds a page, and returns runs extended by the location that the page
// will have once it is written.
func (a *Appender) AddPage(runs extent.Runs, page uint32, data []byte) extent.Runs {
	at := a.add(record.Record{Kind: record.Page, Page: pageset.Index(page), Payload: data})
	return runs.Extend(extent.Run{First: page, Count: 1, At: at})
}

// AddChange adds a change record, whose payload Replay hands back after a restart.
func (a *Appender) AddChange(payload []byte) {
	a.add(record.Record{Kind: record.Change, Payload: payload})
}

func (a *Appender) add(r record.Record) record.Position {
	at := a.written.Plus(len(*a.buf))
	*a.buf = a.files.salt.Append(*a.buf, at, r)
	return at
}

// begin prepares for adding records. If it succeeds, flush must follow.
func (a *Appender) begin() error {
	if a.file != nil && int64(a.written.Offset) >= a.fileSize {
		a.endFile()
		a.onRotate()
	}
	if a.file == nil {
		if err := a.createFile(); err != nil {
			return err
		}
	}
	a.buf = buffers.Get().(*[]byte)
	*a.buf = (*a.buf)[:0]
	return nil
}

// flush writes the records added since begin. If the write fails, flush drops
// them and ends the file. Some of them may have reached the disk, and if their
// offsets were reused, a crash could bring them back with valid checksums.
func (a *Appender) flush() error {
	buf := a.buf
	a.buf = nil
	if cap(*buf) <= 2*extent.ChunkPages*record.PageSize {
		defer buffers.Put(buf)
	}
	if len(*buf) == 0 {
		return nil
	}
	if _, err := a.file.handle.WriteAt(*buf, int64(a.written.Offset)); err != nil {
		a.endFile()
		return err
	}
	a.written = a.written.Plus(len(*buf))
	a.file.size = max(a.file.size, int64(a.written.Offset))
	a.file.unsynced = true
	return nil
}

func (a *Appender) createFile() error {
	start := record.Position{File: a.written.File + 1}
	f := a.files.get(start.File)
	handle, err := a.files.fs.Create(f.path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	header := a.files.salt.Append(nil, start, record.NewHeader(a.written.Offset))
	if _, err := handle.WriteAt(header, 0); err != nil {
		_ = handle.Close()
		return err
	}
	f.handle = handle
	f.size = int64(len(header))
	f.unsynced = true
	f.users++
	a.file = f
	a.written = start.Plus(len(header))
	a.dirUnsynced = true
	return nil
}

// endFile stops appending to the current file, so that it can be reclaimed.
func (a *Appender) endFile() {
	if a.file != nil {
		a.file.users--
		a.file = nil
	}
}

// takeDirUnsynced reports whether the directory needs a sync, which the caller
// then owes.
func (a *Appender) takeDirUnsynced() bool {
	unsynced := a.dirUnsynced
	a.dirUnsynced = false
	return unsynced
}
