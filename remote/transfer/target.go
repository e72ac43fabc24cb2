package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// A Target is a file or a stream to export to. A file is written under a temporary
// name, and gets its final name only once it is complete and synced.
type Target struct {
	file *os.File
	// path is the final name, and empty for a stream.
	path  string
	force bool
	// offset is how much of a stream has been written.
	offset int64
}

// NewTarget prepares to write a file, or stdout if name is "-". It replaces an existing
// file only if force is set. The caller must close the Target.
func NewTarget(name string, force bool) (t *Target, err error) {
	if name == "-" {
		return &Target{file: os.Stdout}, nil
	}
	t = &Target{path: name, force: force}
	old, err := os.Stat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case old.IsDir():
		return nil, fmt.Errorf("%s is a directory: name a file in it", name)
	case !force && old.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) == 0:
		return nil, t.errExists()
	case !old.Mode().IsRegular():
		f, err := os.OpenFile(name, os.O_WRONLY, 0)
		return &Target{file: f}, err
	default:
		t.path, err = filepath.EvalSymlinks(name)
		if err != nil {
			return nil, err
		}
	}
	for _, suffix := range []string{"-wal", "-journal", ".wal"} {
		if journal := t.path + suffix; sizeOf(journal) > 0 {
			return nil, fmt.Errorf("a database would replay %s onto the new file: close the database, or remove that journal", journal)
		}
	}
	// os.CreateTemp would ignore the umask.
	temp := filepath.Join(filepath.Dir(t.path), ".graft-export-"+rand.Text())
	t.file, err = os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", name, errors.Unwrap(err))
	}
	if old != nil {
		if err := t.file.Chmod(old.Mode().Perm()); err != nil {
			t.Close()
			return nil, err
		}
	}
	return t, nil
}

func (t *Target) errExists() error {
	return fmt.Errorf("%s already exists: --force replaces it", t.path)
}

// Close closes the target, and removes the temporary file of an unfinished export.
func (t *Target) Close() {
	t.file.Close()
	if t.path != "" {
		_ = os.Remove(t.file.Name())
	}
}

// write must be called with ascending offsets. Skipped bytes become a hole in a file,
// and zeros in a stream.
func (t *Target) write(ctx context.Context, offset int64, data []byte) error {
	if t.path != "" {
		_, err := t.file.WriteAt(data, offset)
		return err
	}
	for zeros := make([]byte, max(0, min(offset-t.offset, 1<<20))); t.offset < offset; {
		n, err := t.file.Write(zeros[:min(offset-t.offset, int64(len(zeros)))])
		t.offset += int64(n)
		if err != nil || ctx.Err() != nil {
			return cmp.Or(err, context.Cause(ctx))
		}
	}
	n, err := t.file.Write(data)
	t.offset += int64(n)
	return err
}

// finish extends the target to length. It then makes a file durable under its final
// name.
func (t *Target) finish(ctx context.Context, length int64) error {
	if t.path == "" {
		return t.write(ctx, length, nil)
	}
	if err := t.file.Truncate(length); err != nil {
		return err
	}
	if err := errors.Join(t.file.Sync(), t.file.Close()); err != nil {
		return err
	}
	if err := t.publish(); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(t.path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

func (t *Target) publish() error {
	if !t.force {
		// Unlike a rename, a hard link does not replace a file that has appeared meanwhile.
		if os.Link(t.file.Name(), t.path) == nil {
			return os.Remove(t.file.Name())
		}
		// Either the name is taken, or the file system has no hard links.
		if _, err := os.Lstat(t.path); err == nil {
			return t.errExists()
		}
	}
	return os.Rename(t.file.Name(), t.path)
}
