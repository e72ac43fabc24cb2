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
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"graft"
)

// A dirStore keeps each object as a file under root.
type dirStore struct {
	root string
	// Every call to the file system runs under the deadline.
	deadline deadline
	// seen is set once the store has held something. If root is missing after
	// that, the store is away, as on a disk that was unmounted, and not empty.
	seen atomic.Bool
	// sync is (*os.File).Sync, unless a test watches the order of writes.
	sync   func(*os.File) error
	stride stride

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
	return &dirStore{root: root, deadline: deadline{root: root, patience: dirPatience}, sync: (*os.File).Sync, durable: map[string]bool{}}, nil
}

func (d *dirStore) path(key string) (string, error) {
	return filepath.Join(d.root, key), checkKey(key)
}

// An openObject is an object that is open until the context of its open ends.
type openObject struct {
	Object
	file *os.File
}

func (d *dirStore) open(ctx context.Context, key string) (openObject, error) {
	path, err := d.path(key)
	if err != nil {
		return openObject{}, err
	}
	return within(ctx, &d.deadline, 0, func(context.Context) (openObject, error) {
		file, err := openFile(path)
		if err != nil {
			return openObject{}, d.classifyRead(key, err)
		}
		closeAfter(ctx, file)
		info, err := file.Stat()
		object, err := d.describe(key, info, err)
		return openObject{object, file}, err
	})
}

// closeAfter closes a file that was only read. Nobody waits for that, as it can hang too.
func closeAfter(ctx context.Context, file *os.File) {
	context.AfterFunc(ctx, func() { _ = file.Close() })
}

// describe turns the result of a stat into an object.
func (d *dirStore) describe(key string, info fs.FileInfo, err error) (Object, error) {
	if err == nil && info.IsDir() {
		err = fs.ErrNotExist
	}
	if err := d.classifyRead(key, err); err != nil {
		return Object{}, err
	}
	return Object{Key: key, Size: info.Size(), Modified: info.ModTime()}, nil
}

// A portion stands between a file and a caller's bytes, which a call that was
// given up must not reach.
type portion [256 << 10]byte

var portions = sync.Pool{New: func() any { return new(portion) }}

func (d *dirStore) read(ctx context.Context, o openObject, offset int64, p []byte) error {
	buffer := portions.Get().(*portion)
	for part := range slices.Chunk(p, len(buffer)) {
		err := d.deadline.run(ctx, len(part), func(context.Context) error {
			_, err := o.file.ReadAt(buffer[:len(part)], offset)
			if errors.Is(err, io.EOF) {
				return errShort(o.Key, offset+int64(len(part)))
			}
			return classifyFile(err)
		})
		if err != nil {
			return err // the call may still have the buffer
		}
		offset += int64(copy(part, buffer[:]))
	}
	portions.Put(buffer)
	return nil
}

func (d *dirStore) Get(ctx context.Context, key string) ([]byte, error) {
	ctx, done := context.WithCancel(ctx)
	defer done()
	o, err := d.open(ctx, key)
	if err != nil {
		return nil, err
	}
	data := make([]byte, o.Size)
	if err := d.read(ctx, o, 0, data); err != nil {
		return nil, err
	}
	return data, nil
}

func (d *dirStore) GetRange(ctx context.Context, key string, offset, _ int64, buffers iter.Seq[[]byte]) error {
	ctx, done := context.WithCancel(ctx)
	defer done()
	o, err := d.open(ctx, key)
	if err != nil {
		return err
	}
	for p := range buffers {
		if err := d.read(ctx, o, offset, p); err != nil {
			return err
		}
		offset += int64(len(p))
	}
	return nil
}

func (d *dirStore) Stat(ctx context.Context, key string) (Object, error) {
	ctx, done := context.WithCancel(ctx)
	defer done()
	o, err := d.open(ctx, key)
	return o.Object, err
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
	info, err := stat(d.root)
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
