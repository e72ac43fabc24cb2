package replica

import (
	"github.com/cockroachdb/pebble/v2/vfs"

	"graft/internal/pageset"
	"graft/replica/internal/record"
)

// An appender adds records to a sequence of files: the log, or the cache. It
// never goes back to a file that it has left, nor to one from before a restart.
// The volume's mu guards it, and nothing stays buffered when mu is released.
type appender struct {
	files    *fileSet
	fileSize int64
	rotated  func()

	file    *file           // nil until there is something to write
	written record.Position // the end of what was written
	buf     *[]byte         // the records that follow, if any
	newName bool            // a file was made since the directory was synced
}

// begin readies the appender for about a chunk of records and a flush.
func (a *appender) begin() error {
	if a.file != nil && int64(a.written.Offset) >= a.fileSize {
		a.leave()
		a.rotated()
	}
	if a.file == nil {
		if err := a.create(); err != nil {
			return err
		}
	}
	a.buf = buffers.Get().(*[]byte)
	*a.buf = (*a.buf)[:0]
	return nil
}

func (a *appender) create() error {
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
	f.handle, f.size, f.unsynced = handle, int64(len(header)), true
	f.users++
	a.file, a.written, a.newName = f, start.Plus(len(header)), true
	return nil
}

// leave ends the current file, so that it can be reclaimed.
func (a *appender) leave() {
	if a.file != nil {
		a.file.users--
		a.file = nil
	}
}

func (a *appender) add(r record.Record) record.Position {
	at := a.written.Plus(len(*a.buf))
	*a.buf = a.files.salt.Append(*a.buf, at, r)
	return at
}

// addPage returns rs with the place that the page will have after the flush.
func (a *appender) addPage(rs runs, page uint32, data []byte) runs {
	at := a.add(record.Record{Kind: record.Page, Page: pageset.Index(page), Payload: data})
	return rs.extend(run{page, 1, at})
}

// flush writes the records added since begin. If it fails they are dropped, and
// the file is left: some may have reached it, and after a crash they could pass
// for the records that were written over them.
func (a *appender) flush() error {
	buf := a.buf
	a.buf = nil
	if cap(*buf) <= 2*chunkPages*record.PageSize {
		defer buffers.Put(buf)
	}
	if len(*buf) == 0 {
		return nil
	}
	if _, err := a.file.handle.WriteAt(*buf, int64(a.written.Offset)); err != nil {
		a.leave()
		return err
	}
	a.written = a.written.Plus(len(*buf))
	a.file.size = max(a.file.size, int64(a.written.Offset))
	a.file.unsynced = true
	return nil
}
