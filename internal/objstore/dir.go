package objstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"graft"
)

// A dirStore keeps each object as a file under root.
type dirStore struct {
	root string
	// seen is set once the store has held something. If root is missing after
	// that, the store is away, as on a disk that was unmounted, and not empty.
	seen atomic.Bool
	// sync is (*os.File).Sync, unless a test watches the order of writes.
	sync func(*os.File) error

	mu      sync.Mutex      // guards the fields below
	durable map[string]bool // folders whose own entries are known to be on disk
	swept   time.Time
}

// OpenDir returns the store in a directory, which the first write makes.
func OpenDir(path string) (Store, error) {
	root, err := filepath.Abs(path)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", graft.ErrInvalid, err)
	}
	return &dirStore{root: root, sync: (*os.File).Sync, durable: map[string]bool{}}, nil
}

func (d *dirStore) path(ctx context.Context, key string) (string, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	return filepath.Join(d.root, key), checkKey(key)
}

func (d *dirStore) Get(ctx context.Context, key string) ([]byte, error) {
	path, err := d.path(ctx, key)
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(path)
	return data, d.classifyRead(key, err)
}

func (d *dirStore) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	path, err := d.path(ctx, key)
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return d.classifyRead(key, err)
	}
	defer file.Close()
	end := offset + size
	for p := range buffers {
		if _, err = file.ReadAt(p, offset); errors.Is(err, io.EOF) {
			return errShort(key, end)
		} else if err != nil {
			return d.classifyRead(key, err)
		}
		offset += int64(len(p))
	}
	return nil
}

func (d *dirStore) Stat(ctx context.Context, key string) (Object, error) {
	path, err := d.path(ctx, key)
	if err != nil {
		return Object{}, err
	}
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		err = fs.ErrNotExist
	}
	if err := d.classifyRead(key, err); err != nil {
		return Object{}, err
	}
	return Object{Key: key, Size: info.Size(), Modified: info.ModTime()}, nil
}

func (d *dirStore) classifyRead(key string, err error) error {
	switch {
	case err == nil:
		d.seen.Store(true)
		return nil
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EISDIR):
		if err := d.checkRoot(); err != nil {
			return err
		}
		return fmt.Errorf("%w: %s", ErrNoObject, key)
	}
	return classifyFile(err)
}

// checkRoot fails if the root can be taken neither for a store nor for the
// place of a new one.
func (d *dirStore) checkRoot() error {
	info, err := os.Stat(d.root)
	switch {
	case errors.Is(err, fs.ErrNotExist) && d.seen.Load():
		return fmt.Errorf("%w: the directory %s has gone", graft.ErrUnavailable, d.root)
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, syscall.ENOTDIR), err == nil && !info.IsDir():
		return fmt.Errorf("%w: %s is not a directory", graft.ErrInvalid, d.root)
	}
	return classifyFile(err)
}

func classifyFile(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOTSUP), errors.Is(err, syscall.EPERM) && isLink(err):
		return fmt.Errorf("%w: a store needs a file system with hard links and fsync: %w", graft.ErrUnsupported, err)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w: %w", graft.ErrDenied, err)
	case errors.Is(err, syscall.ENAMETOOLONG), errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%w: %w", graft.ErrInvalid, err)
	}
	return fmt.Errorf("%w: %w", graft.ErrUnavailable, err)
}

func isLink(err error) bool {
	link, ok := errors.AsType[*os.LinkError](err)
	return ok && link.Op == "link"
}
