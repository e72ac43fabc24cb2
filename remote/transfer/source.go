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
	// path is the file's name with symbolic links resolved. It is empty for a stream,
	// which can be read only once and in order.
	path string
	// initial is the file's size and modification time after any database locks were
	// taken. It is nil for a stream.
	initial fs.FileInfo
	// shm is SQLite's -shm file, if there is one. It is kept open for its lock, which
	// blocks WAL checkpoints.
	shm *os.File
}

// OpenSource opens a file, or stdin if name is "-". It refuses a database whose journal
// or WAL holds a part of its state. It locks a SQLite database against changes until
// Close.
func OpenSource(ctx context.Context, name string) (s *Source, err error) {
	s = &Source{file: os.Stdin}
	if name == "-" {
		name = "/dev/stdin"
	} else {
		s.file, err = os.Open(name)
		if err != nil {
			return nil, err
		}
	}
	if err := s.inspect(ctx, name); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// inspect decides whether the source is read as a file or as a stream, and locks a file
// that is a database.
func (s *Source) inspect(ctx context.Context, name string) error {
	info, err := s.file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a directory: name the file in it", name)
	case info.Size() > graft.MaxLength:
		return errTooLong
	}
	// Stdin may be a regular file that has been partly read, or that was deleted. Both are
	// read as streams.
	offset, _ := s.file.Seek(0, io.SeekCurrent)
	path, err := filepath.EvalSymlinks(name)
	if !info.Mode().IsRegular() || offset != 0 || err != nil {
		return nil
	}
	s.path = path
	if err := s.lockDatabase(ctx); err != nil {
		return err
	}
	s.initial, err = s.file.Stat()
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

// checkUnchanged fails if the file has changed since it was opened.
func (s *Source) checkUnchanged() error {
	if s.initial == nil {
		return nil
	}
	now, err := s.file.Stat()
	if err == nil && (now.Size() != s.initial.Size() || !now.ModTime().Equal(s.initial.ModTime())) {
		err = fmt.Errorf("%s changed while it was read, so nothing was imported: stop its writer, and try again", s.path)
	}
	return err
}

// read passes to emit, in batches, every page that may hold data. It returns the
// source's length.
func (s *Source) read(ctx context.Context, progress remote.Progress, emit func(*batch)) (int64, error) {
	if s.initial == nil || s.initial.Size() == 0 {
		return s.readStream(ctx, progress, emit)
	}
	length := s.initial.Size()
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
				return 0, cmp.Or(s.checkUnchanged(), err)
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

// nextData returns the next range of bytes, at or after offset, that may hold data.
// start is on a page boundary. If there is no more data, start and end are both length.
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

func (s *Source) readStream(ctx context.Context, progress remote.Progress, emit func(*batch)) (length int64, err error) {
	// A blocked read of the stream cannot be interrupted. So a goroutine copies the stream
	// into an io.Pipe, whose reads can be.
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
		// Ctrl-C also ends the program that feeds the stream. Check the context first, so
		// that a stream that was cut short is not imported as if it were complete.
		if err := context.Cause(ctx); err != nil {
			return 0, err
		}
		if err != nil && !ended {
			return 0, err
		}
		length += int64(n)
		if length > graft.MaxLength {
			return 0, errTooLong
		}
		b.indexes = b.indexes[:pageset.Count(int64(n))]
		emit(b)
		progress.Report(length, 0)
		if ended {
			return length, nil
		}
	}
}
