//go:build linux

package sidedir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) (*Dir, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "side")
	d, err := Open(path)
	must(t, err)
	t.Cleanup(d.Close)
	return d, path
}

func TestNothingOutsideTheDirectoryIsReached(t *testing.T) {
	d, path := open(t)
	outside := filepath.Join(filepath.Dir(path), "outside")
	must(t, os.WriteFile(outside, nil, 0o600))
	must(t, os.Symlink(outside, filepath.Join(path, "file-link")))
	must(t, os.Symlink(filepath.Dir(path), filepath.Join(path, "dir-link")))

	for _, name := range []string{"file-link", "dir-link/outside", "../outside"} {
		if _, err := d.Open(name, os.O_RDWR); err == nil {
			t.Errorf("opened %s", name)
		}
		if d.Chmod(name, 0o666) == nil {
			t.Errorf("changed the mode of %s", name)
		}
	}
	for _, name := range []string{"dir-link/outside", "../outside"} {
		if d.Unlink(name, 0) == nil || d.Rename(name, "inside", 0) == nil {
			t.Errorf("removed %s", name)
		}
	}
	if info, err := os.Stat(outside); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file outside has changed: %v, %v", info, err)
	}
	if target, err := d.Readlink("file-link"); err != nil || string(target) != outside {
		t.Errorf("the link reads %q, %v", target, err)
	}
}

func TestOnlyRegularFilesAreOpened(t *testing.T) {
	d, path := open(t)
	must(t, unix.Mkfifo(filepath.Join(path, "fifo"), 0o600))
	must(t, os.Mkdir(filepath.Join(path, "dir"), 0o700))
	for _, name := range []string{"fifo", "dir"} {
		if _, err := d.Open(name, os.O_RDONLY); !errors.Is(err, unix.EPERM) {
			t.Errorf("opening %s: %v", name, err)
		}
	}
	created, err := d.Create("dir/file")
	must(t, err)
	must(t, created.Close())
	if _, err := d.Create("dir/file"); !errors.Is(err, unix.EEXIST) {
		t.Errorf("creating the file again: %v", err)
	}
	f, writable, err := d.OpenToWriteIfAllowed("dir/file")
	must(t, err)
	must(t, f.Close())
	if !writable {
		t.Error("the file is not writable")
	}
}

func TestClosedDirectoryFails(t *testing.T) {
	d, _ := open(t)
	d.Close()
	if _, err := d.Lstat("."); err == nil {
		t.Error("a closed directory was used")
	}
}
