package objstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// An object is written in this order, so that a crash leaves all of it or none:
//
//  1. write and sync a draft in .drafts/
//  2. link it to its key, which fails if that is taken; or rename it there
//  3. sync the key's folder
//
// A link that hangs can land hours after its writer gave up, and name objects
// that a collection has deleted since. It cannot once its draft is gone. So
// nothing is deleted while there is a draft older than draftLifetime and
// sweepEvery together, which is well within a collection's safe grace.
const (
	draftsFolder = ".drafts"
	// A draft this old is that of a writer which was killed, or gave up.
	draftLifetime = 20 * time.Minute
	sweepEvery    = 5 * time.Minute

	maxDurableFolders = 1 << 14
)

func (d *dirStore) Create(ctx context.Context, key string, data []byte) error {
	return d.write(ctx, key, data, os.Link)
}

func (d *dirStore) Put(ctx context.Context, key string, data []byte) error {
	return d.write(ctx, key, data, os.Rename)
}

func (d *dirStore) write(ctx context.Context, key string, data []byte, publish func(draft, path string) error) error {
	path, err := d.path(key)
	if err != nil {
		return err
	}
	err = d.deadline.run(ctx, 0, func(context.Context) error {
		_ = d.sweep() // only a Delete depends on it
		return d.checkRoot()
	})
	if err != nil {
		return err
	}
	content := &loan{data: data}
	defer content.end()
	return d.deadline.run(ctx, len(data), func(ctx context.Context) error {
		draft := filepath.Join(d.root, draftsFolder, rand.Text())
		defer os.Remove(draft)
		if err := d.writeDraft(ctx, draft, content, int64(len(data))); err != nil {
			return classifyFile(err)
		}
		d.seen.Store(true)
		return d.publishDraft(key, filepath.Dir(path), func() error {
			if err := ctx.Err(); err != nil {
				return err // the caller has given up
			}
			return publish(draft, path)
		})
	})
}

func (d *dirStore) publishDraft(key, folder string, publish func() error) error {
	err := d.inFolder(folder, publish)
	taken := errors.Is(err, fs.ErrExist) && isLink(err)
	if err != nil && !taken {
		return classifyFile(err)
	}
	// A taken key is synced too: its writer may have died before this step,
	// and the caller is about to rely on it.
	if err := d.syncFolder(folder); err != nil {
		return classifyFile(err)
	}
	if taken {
		return fmt.Errorf("%w: %s", ErrObjectExists, key)
	}
	return nil
}

// folderMode is that of the drafts' folder, which the store's first writer
// made. All else follows it, so that a later writer with a stricter umask, as a
// daemon has, does not shut out the store's other users.
func (d *dirStore) folderMode() (fs.FileMode, bool) {
	info, err := os.Stat(filepath.Join(d.root, draftsFolder))
	if err != nil {
		return 0, false
	}
	return info.Mode() & (fs.ModePerm | fs.ModeSetgid), true
}

func (d *dirStore) writeDraft(ctx context.Context, path string, content io.Reader, size int64) error {
	var file *os.File
	err := d.inFolder(filepath.Dir(path), func() (err error) {
		file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		return err
	})
	if err != nil {
		return err
	}
	if mode, ok := d.folderMode(); ok {
		_ = file.Chmod(mode & 0o666) // some file systems have no modes
	}
	err = d.fill(ctx, file, content, size)
	if closeErr := file.Close(); err == nil {
		err = closeErr
	}
	return err
}

// inFolder runs add, which makes an entry in folder, once the folder is on
// disk. A Delete may take an empty folder away at any moment.
func (d *dirStore) inFolder(folder string, add func() error) (err error) {
	for try := range 100 {
		if err = d.makeFolder(folder, try > 0); err == nil {
			err = add()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

// makeFolder syncs even the folders that it finds there, as whoever made them
// may not have got that far.
func (d *dirStore) makeFolder(folder string, again bool) error {
	d.mu.Lock()
	durable := d.durable[folder]
	d.mu.Unlock()
	if durable && !again {
		return nil
	}
	if len(folder) <= len(d.root) {
		if _, err := stat(folder); !errors.Is(err, fs.ErrNotExist) || d.seen.Load() {
			return err
		}
	}
	parent := filepath.Dir(folder)
	if err := d.makeFolder(parent, again); err != nil {
		return err
	}
	switch err := os.Mkdir(folder, 0o777); {
	case err == nil:
		if mode, ok := d.folderMode(); ok {
			_ = os.Chmod(folder, mode) // as for a file
		}
	case errors.Is(err, fs.ErrExist):
		_, _ = stat(folder) // another machine may have made it, while this one has it as missing
	default:
		return err
	}
	if err := d.syncFolder(parent); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.durable) == maxDurableFolders {
		clear(d.durable)
	}
	d.durable[folder] = true
	return nil
}

// syncFolder makes the entries of a folder durable, or else its removal.
func (d *dirStore) syncFolder(folder string) error {
	file, err := openFile(folder)
	if errors.Is(err, fs.ErrNotExist) && len(folder) > len(d.root) {
		return d.syncFolder(filepath.Dir(folder))
	}
	if err != nil {
		return err
	}
	defer file.Close()
	return d.sync(file)
}

// sweep removes old drafts, unless it has done so lately.
func (d *dirStore) sweep() error {
	now := time.Now().Round(0) // the wall clock runs on while the machine sleeps
	d.mu.Lock()
	due := now.Sub(d.swept).Abs() > sweepEvery
	d.mu.Unlock()
	if !due {
		return nil
	}
	if err := removeOlder(filepath.Join(d.root, draftsFolder), now.Add(-draftLifetime)); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.swept = now
	return nil
}

func removeOlder(path string, limit time.Time) error {
	folder, err := openFolder(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	for _, name := range names {
		// NFS gives such a name to a removed file that is still open.
		if strings.HasPrefix(name, ".") {
			continue
		}
		info, fileErr := stat(filepath.Join(path, name))
		if fileErr == nil && info.Mode().IsRegular() && info.ModTime().Before(limit) {
			fileErr = os.Remove(filepath.Join(path, name))
		}
		if !errors.Is(fileErr, fs.ErrNotExist) {
			err = cmp.Or(err, fileErr)
		}
	}
	return err
}

func (d *dirStore) Delete(ctx context.Context, key string) error {
	path, err := d.path(key)
	if err != nil {
		return err
	}
	return d.deadline.run(ctx, 0, func(ctx context.Context) error {
		if err := cmp.Or(classifyFile(d.sweep()), ctx.Err()); err != nil {
			return err
		}
		return d.remove(key, path)
	})
}

func (d *dirStore) remove(key, path string) error {
	if err := uncached(path, func() error { return os.Remove(path) }); err != nil {
		if err = d.classifyRead(key, err); errors.Is(err, ErrNoObject) {
			return nil
		}
		return err
	}
	folder := filepath.Dir(path)
	for folder != d.root && syscall.Rmdir(folder) == nil {
		folder = filepath.Dir(folder)
	}
	return classifyFile(d.syncFolder(folder))
}
