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
	// Every call to the file system runs under this timeout.
	timeout fsTimeout
	// wasNonEmpty is set once this process has found or written something in the store. If
	// root is missing after that, the store is unavailable (its disk may be unmounted),
	// and must not be mistaken for an empty store.
	wasNonEmpty atomic.Bool
	// sync is (*os.File).Sync. Tests replace it to observe the order of writes.
	sync  func(*os.File) error
	chunk chunkSize

	mu sync.Mutex // guards the fields below
	// durableFolders are the folders whose entries in their parents are known to be
	// synced.
	durableFolders   map[string]bool
	lastDraftCleanup time.Time
}

// OpenDir returns the store in a directory. The first write creates the directory.
func OpenDir(path string) (Store, error) {
	root, err := filepath.Abs(path)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", graft.ErrInvalid, err)
	}
	return &dirStore{
		root:           root,
		timeout:        fsTimeout{root: root, base: dirTimeout},
		sync:           (*os.File).Sync,
		durableFolders: map[string]bool{},
	}, nil
}

func (d *dirStore) path(key string) (string, error) {
	return filepath.Join(d.root, key), checkKey(key)
}

// An openObject is an object with its open file. The file is closed when the context
// that was given to open ends.
type openObject struct {
	Object
	file *os.File
}

func (d *dirStore) open(ctx context.Context, key string) (openObject, error) {
	path, err := d.path(key)
	if err != nil {
		return openObject{}, err
	}
	return callWithTimeout(ctx, &d.timeout, 0, func(context.Context) (openObject, error) {
		file, err := openFile(path)
		if err != nil {
			return openObject{}, d.classifyRead(key, err)
		}
		closeWhenDone(ctx, file)
		info, err := file.Stat()
		object, err := d.describe(key, info, err)
		return openObject{object, file}, err
	})
}

// closeWhenDone closes a read-only file in the background once ctx ends. The caller
// does not wait, because a close can hang like any other call.
func closeWhenDone(ctx context.Context, file *os.File) {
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

// A copyBuffer holds bytes on their way between a file and the caller's memory. A read
// that timed out may still complete later, so it must never be given the caller's
// memory.
type copyBuffer [256 << 10]byte

var copyBuffers = sync.Pool{New: func() any { return new(copyBuffer) }}

func (d *dirStore) read(ctx context.Context, o openObject, offset int64, p []byte) error {
	buffer := copyBuffers.Get().(*copyBuffer)
	for part := range slices.Chunk(p, len(buffer)) {
		err := d.timeout.run(ctx, len(part), func(context.Context) error {
			_, err := o.file.ReadAt(buffer[:len(part)], offset)
			if errors.Is(err, io.EOF) {
				return errTruncated(o.Key, offset+int64(len(part)))
			}
			return classifyFile(err)
		})
		if err != nil {
			return err // the abandoned read may still use the buffer, so it is not reused
		}
		offset += int64(copy(part, buffer[:]))
	}
	copyBuffers.Put(buffer)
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

// classifyRead converts the result of looking up key into the store's errors. A missing
// file is ErrNoObject only if the store's root is in order.
func (d *dirStore) classifyRead(key string, err error) error {
	switch {
	case err == nil:
		d.wasNonEmpty.Store(true)
		return nil
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EISDIR):
		if err := d.checkRoot(); err != nil {
			return err
		}
		return fmt.Errorf("%w: %s", ErrNoObject, key)
	}
	return classifyFile(err)
}

// checkRoot succeeds if the root is a directory, or if it is missing and this may be a
// new store.
func (d *dirStore) checkRoot() error {
	info, err := stat(d.root)
	switch {
	case errors.Is(err, fs.ErrNotExist) && d.wasNonEmpty.Load():
		return fmt.Errorf("%w: the directory %s has gone", graft.ErrUnavailable, d.root)
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, syscall.ENOTDIR), err == nil && !info.IsDir():
		return fmt.Errorf("%w: %s is not a directory", graft.ErrInvalid, d.root)
	}
	return classifyFile(err)
}

// classifyFile wraps an error of the file system in one of package graft's kinds.
func classifyFile(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOTSUP), errors.Is(err, syscall.EPERM) && isHardLinkError(err):
		return fmt.Errorf("%w: a store needs a file system with hard links and fsync: %w", graft.ErrUnsupported, err)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w: %w", graft.ErrDenied, err)
	case errors.Is(err, syscall.ENAMETOOLONG), errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%w: %w", graft.ErrInvalid, err)
	}
	return fmt.Errorf("%w: %w", graft.ErrUnavailable, err)
}

func isHardLinkError(err error) bool {
	linkErr, ok := errors.AsType[*os.LinkError](err)
	return ok && linkErr.Op == "link"
}
