package objstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// An object is written in this order, so that a crash leaves all of it or none:
//
//  1. write and sync a draft in .drafts/
//  2. link it to its key, which fails if that is taken; or rename it there
//  3. sync the key's folder
const (
	draftsFolder = ".drafts"
	// A draft this old is a killed writer's.
	draftLifetime = time.Hour

	maxDurableFolders = 1 << 14
)

func (d *dirStore) Create(ctx context.Context, key string, data []byte) error {
	return d.write(ctx, key, data, os.Link)
}

func (d *dirStore) Put(ctx context.Context, key string, data []byte) error {
	return d.write(ctx, key, data, os.Rename)
}

func (d *dirStore) write(ctx context.Context, key string, data []byte, publish func(draft, path string) error) error {
	path, err := d.path(ctx, key)
	if err != nil {
		return err
	}
	if err := d.checkRoot(); err != nil {
		return err
	}
	d.sweep()
	draft := filepath.Join(d.root, draftsFolder, rand.Text())
	defer os.Remove(draft)
	if err := d.inFolder(filepath.Dir(draft), func() error { return d.writeDraft(draft, data) }); err != nil {
		return classifyFile(err)
	}
	d.seen.Store(true)

	folder := filepath.Dir(path)
	err = d.inFolder(folder, func() error { return publish(draft, path) })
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

func (d *dirStore) writeDraft(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	if mode, ok := d.folderMode(); ok {
		_ = file.Chmod(mode & 0o666) // some file systems have no modes
	}
	if _, err = file.Write(data); err == nil {
		err = d.sync(file)
	}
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
		if _, err := os.Stat(folder); !errors.Is(err, fs.ErrNotExist) || d.seen.Load() {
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
	case !errors.Is(err, fs.ErrExist):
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
	file, err := os.Open(folder)
	if errors.Is(err, fs.ErrNotExist) && len(folder) > len(d.root) {
		return d.syncFolder(filepath.Dir(folder))
	}
	if err != nil {
		return err
	}
	defer file.Close()
	return d.sync(file)
}

// sweep removes the drafts of killed writers, now and then. What it cannot
// remove stays for the next time.
func (d *dirStore) sweep() {
	d.mu.Lock()
	due := time.Since(d.swept) > draftLifetime
	if due {
		d.swept = time.Now()
	}
	d.mu.Unlock()
	if !due {
		return
	}
	folder := filepath.Join(d.root, draftsFolder)
	drafts, _ := os.ReadDir(folder)
	for _, draft := range drafts {
		if info, err := draft.Info(); err == nil && time.Since(info.ModTime()) > draftLifetime {
			_ = os.Remove(filepath.Join(folder, draft.Name()))
		}
	}
}

func (d *dirStore) Delete(ctx context.Context, key string) error {
	path, err := d.path(ctx, key)
	if err != nil {
		return err
	}
	if err := os.Remove(path); err != nil {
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
