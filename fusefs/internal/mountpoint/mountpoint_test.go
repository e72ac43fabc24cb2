//go:build linux

package mountpoint

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"graft"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTableOfMountsWithOddNamesAndStackedMounts(t *testing.T) {
	table, err := mountinfo.GetMountsFromReader(strings.NewReader(strings.Join([]string{
		`1 0 0:1 / /a\040b\011c\012d\134 rw shared:1 - fuse.graft id rw`,
		`2 0 0:2 / /literal\134040 rw - fuse.graft id rw`,
		"3 0 0:3 / /not-utf8-\xff#\r rw - fuse.graft id rw",
		`4 0 0:4 / /covered rw - fuse.graft id rw`,
		`5 4 0:5 / /covered rw - tmpfs  rw`,
		`6 0 0:6 / /covering rw - ext4 /dev/sda rw`,
		`7 6 0:7 / /covering rw - fuse.graft id rw`,
		`8 0 0:8 / /other rw - fuse.sshfs - rw`,
	}, "\n")), nil)
	must(t, err)
	for path, want := range map[string]bool{
		"/a b\tc\nd\\": true, `/literal\040`: true, "/literal ": false, "/not-utf8-\xff#\r": true,
		"/covered": false, "/covering": true, "/covering/file": false, "/other": false,
	} {
		if got := topmostIsGraft(table, path); got != want {
			t.Errorf("%q: got %v", path, got)
		}
	}
}

func TestOrdinaryDirectoryIsNoMount(t *testing.T) {
	dir := t.TempDir()
	if mounted, err := IsGraft(dir); mounted || err != nil || IsLive(dir) {
		t.Errorf("got %v, %v", mounted, err)
	}
	must(t, Unmount(dir, false))
}

func TestMountMayHideNothing(t *testing.T) {
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	for _, name := range []string{"empty", "new/lost+found", "used/lost+found", "used/file"} {
		must(t, os.MkdirAll(at(name), 0o700))
	}
	must(t, os.WriteFile(at("empty-file"), nil, 0o600))
	must(t, os.WriteFile(at("file"), []byte("x"), 0o600))
	must(t, unix.Mkfifo(at("fifo"), 0o600))
	for name, allowed := range map[string]bool{
		"missing": true, "empty": true, "new": true, "empty-file": true, "used": false, "file": false, "fifo": false,
	} {
		if err := checkHidesNothing(at(name)); (err == nil) != allowed {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOwnMountsAreRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "mnt")
	must(t, Reserve(path))
	if Reserve(path) == nil || Prepare(path, 0) == nil {
		t.Error("the path can be mounted twice")
	}
	if err := Prepare(path+"/inner", 0); !errors.Is(err, graft.ErrInvalid) {
		t.Errorf("a path inside the mount: %v", err)
	}
	if _, found := OwnMountOver(path + "2"); found {
		t.Error("a sibling with a longer name counts as inside")
	}
	Release(path)
	if _, found := OwnMountOver(path); found {
		t.Error("the path is still reserved")
	}
}

func TestUsersFindsAnOpenFile(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	f, err := os.Create(filepath.Join(dir, "file"))
	must(t, err)
	if users := Users(dir); !slices.Contains(users, os.Getpid()) {
		t.Errorf("with the file open: %v", users)
	}
	must(t, f.Close())
	if users := Users(dir); len(users) > 0 {
		t.Errorf("with the file closed: %v", users)
	}
}
