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

// An object is written in this order, so that after a crash it is whole or absent:
//
//  1. Write and sync a draft, which is a temporary file in .drafts/.
//  2. Create hard-links the draft to its key, which fails if the key is taken.
//     Put renames the draft to its key.
//  3. Sync the key's folder.
//
// On a network file system, step 2 can hang and then take effect hours after its writer
// gave up. The new object could then refer to objects that garbage collection has
// deleted in the meantime. But step 2 fails once the draft is gone. So Delete first
// removes old drafts: it never deletes an object while there is a draft older than
// draftLifetime plus draftCleanupInterval. That sum is well within the grace period
// that is safe for garbage collection.
const (
	draftsFolder = ".drafts"
	// A draft of this age belongs to a writer that was killed or has given up.
	draftLifetime        = 20 * time.Minute
	draftCleanupInterval = 5 * time.Minute

	// maxDurableFolders limits the size of dirStore.durableFolders.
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
	err = d.timeout.run(ctx, 0, func(context.Context) error {
		_ = d.removeOldDrafts() // only Delete needs this to succeed
		return d.checkRoot()
	})
	if err != nil {
		return err
	}
	content := &revocableReader{data: data}
	defer content.revoke()
	return d.timeout.run(ctx, len(data), func(ctx context.Context) error {
		draft := filepath.Join(d.root, draftsFolder, rand.Text())
		defer os.Remove(draft)
		if err := d.writeDraft(ctx, draft, content, int64(len(data))); err != nil {
			return classifyFile(err)
		}
		d.wasNonEmpty.Store(true)
		return d.publishDraft(key, filepath.Dir(path), func() error {
			if err := ctx.Err(); err != nil {
				return err // the caller has given up
			}
			return publish(draft, path)
		})
	})
}

// publishDraft does steps 2 and 3 of a write.
func (d *dirStore) publishDraft(key, folder string, publish func() error) error {
	err := d.addToFolder(folder, publish)
	taken := errors.Is(err, fs.ErrExist) && isHardLinkError(err)
	if err != nil && !taken {
		return classifyFile(err)
	}
	// The folder is synced even if the key was taken. The other writer may have died
	// before this step, and the caller is about to rely on that writer's object.
	if err := d.syncFolder(folder); err != nil {
		return classifyFile(err)
	}
	if taken {
		return fmt.Errorf("%w: %s", ErrObjectExists, key)
	}
	return nil
}

// folderMode returns the mode of the drafts folder, which the store's first writer
// created. New files and folders copy this mode. Otherwise a later writer with a
// stricter umask, such as a daemon, would lock out the store's other users.
func (d *dirStore) folderMode() (fs.FileMode, bool) {
	info, err := os.Stat(filepath.Join(d.root, draftsFolder))
	if err != nil {
		return 0, false
	}
	return info.Mode() & (fs.ModePerm | fs.ModeSetgid), true
}

func (d *dirStore) writeDraft(ctx context.Context, path string, content io.Reader, size int64) error {
	var file *os.File
	err := d.addToFolder(filepath.Dir(path), func() (err error) {
		file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		return err
	})
	if err != nil {
		return err
	}
	if mode, ok := d.folderMode(); ok {
		_ = file.Chmod(mode & 0o666) // some file systems have no modes
	}
	err = d.writeInChunks(ctx, file, content, size)
	if closeErr := file.Close(); err == nil {
		err = closeErr
	}
	return err
}

// addToFolder creates folder durably, and then runs add, which makes an entry in it. A
// concurrent Delete may remove an empty folder at any moment, so both steps are
// repeated if the folder has gone.
func (d *dirStore) addToFolder(folder string, add func() error) (err error) {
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

// makeFolder creates a folder and its parents, and syncs their entries. It syncs
// folders that already exist too, because the process that created them may have died
// before its sync. With recheck set, it does not trust durableFolders.
func (d *dirStore) makeFolder(folder string, recheck bool) error {
	d.mu.Lock()
	durable := d.durableFolders[folder]
	d.mu.Unlock()
	if durable && !recheck {
		return nil
	}
	if len(folder) <= len(d.root) {
		if _, err := stat(folder); !errors.Is(err, fs.ErrNotExist) || d.wasNonEmpty.Load() {
			return err
		}
	}
	parent := filepath.Dir(folder)
	if err := d.makeFolder(parent, recheck); err != nil {
		return err
	}
	switch err := os.Mkdir(folder, 0o777); {
	case err == nil:
		if mode, ok := d.folderMode(); ok {
			_ = os.Chmod(folder, mode) // some file systems have no modes
		}
	case errors.Is(err, fs.ErrExist):
		// Another machine may have created the folder while this machine has it cached as
		// missing. The stat refreshes that cache.
		_, _ = stat(folder)
	default:
		return err
	}
	if err := d.syncFolder(parent); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.durableFolders) == maxDurableFolders {
		clear(d.durableFolders)
	}
	d.durableFolders[folder] = true
	return nil
}

// syncFolder makes a folder's entries durable. If the folder has been removed, it makes
// that removal durable instead.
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

// removeOldDrafts removes the drafts that are older than draftLifetime. It does nothing
// if it has succeeded within the last draftCleanupInterval.
func (d *dirStore) removeOldDrafts() error {
	// Round(0) drops the monotonic clock, which stops while the machine sleeps.
	now := time.Now().Round(0)
	d.mu.Lock()
	due := now.Sub(d.lastDraftCleanup).Abs() > draftCleanupInterval
	d.mu.Unlock()
	if !due {
		return nil
	}
	if err := removeFilesOlderThan(filepath.Join(d.root, draftsFolder), now.Add(-draftLifetime)); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.lastDraftCleanup = now
	return nil
}

func removeFilesOlderThan(path string, limit time.Time) error {
	folder, err := openFolder(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	for _, name := range names {
		// NFS renames a removed file that is still open to a name that starts with a dot.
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
	return d.timeout.run(ctx, 0, func(ctx context.Context) error {
		if err := cmp.Or(classifyFile(d.removeOldDrafts()), ctx.Err()); err != nil {
			return err
		}
		return d.remove(key, path)
	})
}

func (d *dirStore) remove(key, path string) error {
	if err := retryIfMissing(path, func() error { return os.Remove(path) }); err != nil {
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
