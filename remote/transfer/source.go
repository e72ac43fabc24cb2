package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// A Source is a file or a stream to import.
type Source struct {
	file *os.File
	// path has no links. It is empty for a stream, which is read once, in order.
	path string
	// before is the file as it was once nothing could tear it.
	before fs.FileInfo
	// shm holds a lock that keeps SQLite's checkpoints out of the file.
	shm *os.File
}

// OpenSource opens a file, or for "-" stdin. It refuses a database whose true
// state the file alone does not hold, and keeps SQLite from changing one.
func OpenSource(ctx context.Context, name string) (s *Source, err error) {
	s = &Source{file: os.Stdin}
	if name == "-" {
		name = "/dev/stdin"
	} else if s.file, err = os.Open(name); err != nil {
		return nil, err
	}
	if err := s.settle(ctx, name); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Source) settle(ctx context.Context, name string) error {
	info, err := s.file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a directory: name the file in it", name)
	case info.Size() > graft.MaxLength:
		return errTooLong
	}
	// Stdin may be a file that is partly read, or has no name any more.
	offset, _ := s.file.Seek(0, io.SeekCurrent)
	path, err := filepath.EvalSymlinks(name)
	if !info.Mode().IsRegular() || offset != 0 || err != nil {
		return nil
	}
	s.path = path
	if err := s.guardDatabase(ctx); err != nil {
		return err
	}
	s.before, err = s.file.Stat()
	return err
}

// Close releases the file and its locks. It may be called again.
func (s *Source) Close() {
	s.file.Close()
	if s.shm != nil {
		s.shm.Close()
	}
}

var errTooLong = fmt.Errorf("%w: a volume holds at most 16 TiB", graft.ErrTooLarge)

// checkStill refuses a file that changed while it was read.
func (s *Source) checkStill() error {
	if s.before == nil {
		return nil
	}
	now, err := s.file.Stat()
	if err == nil && (now.Size() != s.before.Size() || !now.ModTime().Equal(s.before.ModTime())) {
		err = fmt.Errorf("%s changed while it was read, so nothing was imported: stop its writer, and try again", s.path)
	}
	return err
}

// read hands over all pages that may hold data, and returns the length.
func (s *Source) read(ctx context.Context, progress remote.Progress, emit func(*batch)) (int64, error) {
	if s.before == nil || s.before.Size() == 0 {
		return s.readStream(ctx, progress, emit)
	}
	length := s.before.Size()
	b := &batch{}
	for offset := int64(0); offset < length; {
		start, end, err := s.nextData(offset, length)
		if err != nil {
			return 0, err
		}
		for offset = start; offset < end; {
			if err := ctx.Err(); err != nil {
				return 0, context.Cause(ctx)
			}
			room := b.grow(offset, end-offset)
			if _, err := s.file.ReadAt(room[:min(int64(len(room)), length-offset)], offset); err != nil {
				return 0, cmp.Or(s.checkStill(), err)
			}
			offset += int64(len(room))
			if len(b.indexes) == batchPages {
				emit(b)
				b = &batch{}
				progress.Report(min(offset, length), length)
			}
		}
	}
	emit(b)
	return length, nil
}

// nextData returns the next range at or after offset that may hold data. It
// starts with a page, and both ends are length if there is none.
func (s *Source) nextData(offset, length int64) (start, end int64, err error) {
	start, err = s.file.Seek(offset, unix.SEEK_DATA)
	if err == nil {
		end, err = s.file.Seek(start, unix.SEEK_HOLE)
	}
	switch {
	case errors.Is(err, unix.ENXIO), err == nil && start >= length:
		return length, length, nil
	case errors.Is(err, unix.EINVAL), errors.Is(err, errors.ErrUnsupported), err == nil && end <= start:
		return offset, length, nil
	}
	return pageset.At(start).Offset(), min(end, length), err
}

// grow adds zeroed pages for as many of n bytes at offset as fit, and returns them.
func (b *batch) grow(offset, n int64) []byte {
	if b.data == nil {
		b.data = make([]byte, batchPages*graft.PageSize)
	}
	first := len(b.indexes)
	for i := range min(pageset.Count(n), uint64(batchPages-first)) {
		b.indexes = append(b.indexes, uint32(pageset.At(offset))+uint32(i))
	}
	return b.data[first*graft.PageSize : len(b.indexes)*graft.PageSize]
}

func (s *Source) readStream(ctx context.Context, progress remote.Progress, emit func(*batch)) (length int64, err error) {
	// A read of a pipe cannot be interrupted, but waiting for its copy can.
	in, out := io.Pipe()
	defer in.Close()
	defer context.AfterFunc(ctx, func() { out.CloseWithError(context.Cause(ctx)) })()
	go func() {
		_, err := io.Copy(out, s.file)
		out.CloseWithError(err)
	}()
	for {
		b := &batch{}
		n, err := io.ReadFull(in, b.grow(length, batchPages*graft.PageSize))
		ended := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
		// An interrupt also ends the program that writes, and so the stream.
		if err := context.Cause(ctx); err != nil {
			return 0, err
		}
		if err != nil && !ended {
			return 0, err
		}
		if length += int64(n); length > graft.MaxLength {
			return 0, errTooLong
		}
		b.indexes = b.indexes[:pageset.Count(int64(n))]
		emit(b)
		if progress.Report(length, 0); ended {
			return length, nil
		}
	}
}
