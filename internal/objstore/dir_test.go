package objstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"graft"
)

func onSync(s Store, hook func(path string) error) {
	s.(*dirStore).sync = func(file *os.File) error { return errors.Join(hook(file.Name()), file.Sync()) }
}

func TestDirSyncsBeforeAndAfterItLinks(t *testing.T) {
	root := t.TempDir()
	s := must(OpenDir(root))
	var steps []string
	onSync(s, func(path string) error {
		step := must(filepath.Rel(root, path))
		if strings.HasPrefix(step, draftsFolder+"/") {
			step = "draft"
		}
		if _, err := os.Stat(filepath.Join(root, "a/b/key")); err == nil {
			step += " with key"
		}
		steps = append(steps, step)
		return nil
	})
	want(t, s.Create(t.Context(), "a/b/key", []byte("x")), nil)
	wantList(t, steps, ".", "draft", ".", "a", "a/b with key")
	steps = nil
	want(t, s.Create(t.Context(), "a/b/key", []byte("x")), ErrObjectExists)
	wantList(t, steps, "draft with key", "a/b with key")
}

func TestDirKeepsTheModesOfItsFirstWriter(t *testing.T) {
	root := t.TempDir()
	s := must(OpenDir(root))
	want(t, s.Create(t.Context(), "first", nil), nil)
	// No usual umask produces this mode, so the new files can only have copied it.
	want(t, os.Chmod(filepath.Join(root, draftsFolder), fs.ModeSetgid|0o707), nil)
	want(t, s.Create(t.Context(), "a/b/key", nil), nil)
	folder := fs.ModeDir | fs.ModeSetgid | 0o707
	for path, mode := range map[string]fs.FileMode{"a": folder, "a/b": folder, "a/b/key": 0o606} {
		if got := must(os.Stat(filepath.Join(root, path))).Mode(); got != mode {
			t.Errorf("%s has the mode %v, want %v", path, got, mode)
		}
	}
}

func TestDirReportsEveryFailedSync(t *testing.T) {
	for failing := range 4 {
		s := must(OpenDir(t.TempDir()))
		count := 0
		onSync(s, func(string) error {
			count++
			if count-1 == failing {
				return syscall.EIO
			}
			return nil
		})
		want(t, s.Create(t.Context(), "a/key", []byte("x")), graft.ErrUnavailable)
	}
}

func TestDirHidesDraftsAndRemovesOldOnes(t *testing.T) {
	root := t.TempDir()
	old := filepath.Join(root, draftsFolder, "old")
	young := filepath.Join(root, draftsFolder, "young")
	writeFile(t, old)
	writeFile(t, young)
	want(t, os.Chtimes(old, time.Time{}, time.Now().Add(-2*draftLifetime)), nil)
	want(t, os.MkdirAll(filepath.Join(root, "made/but/unused"), 0o777), nil)

	s := must(OpenDir(root))
	wantList(t, keysOf(t, s, "", 0))
	wantList(t, collect(t, s.Folders(t.Context(), "")))
	want(t, s.Create(t.Context(), "key", nil), nil)
	if drafts := must(filepath.Glob(filepath.Join(root, draftsFolder, "*"))); len(drafts) != 1 || drafts[0] != young {
		t.Errorf("the drafts are %q, want only the recent one, whose writer may still be running", drafts)
	}
}

func TestDirThatDisappearedIsUnavailable(t *testing.T) {
	root := filepath.Join(t.TempDir(), "store")
	s := must(OpenDir(root))
	_, err := s.Get(t.Context(), "a/1")
	want(t, err, ErrNoObject)
	_, err = os.Stat(root)
	want(t, err, fs.ErrNotExist)

	want(t, s.Create(t.Context(), "a/1", nil), nil)
	want(t, os.Rename(root, root+".away"), nil)
	_, err = s.Get(t.Context(), "a/1")
	want(t, err, graft.ErrUnavailable)
	want(t, s.Create(t.Context(), "a/1", nil), graft.ErrUnavailable)
	want(t, firstError(s.List(t.Context(), "a/", 0)), graft.ErrUnavailable)
	want(t, os.Rename(root+".away", root), nil)
	want(t, s.Create(t.Context(), "a/1", nil), ErrObjectExists)
}

func TestDirThatIsAFile(t *testing.T) {
	root := filepath.Join(t.TempDir(), "file")
	writeFile(t, root)
	s := must(OpenDir(root))
	_, err := s.Get(t.Context(), "key")
	want(t, err, graft.ErrInvalid)
	want(t, s.Create(t.Context(), "key", nil), graft.ErrInvalid)
}

func TestDirWritesWhileDeletesRemoveItsFolder(t *testing.T) {
	root := t.TempDir()
	var writers sync.WaitGroup
	for _, key := range []string{"a/b/1", "a/b/2", "a/c/3"} {
		s := must(OpenDir(root))
		writers.Go(func() {
			for range 50 {
				if err := errors.Join(s.Create(t.Context(), key, nil), s.Delete(t.Context(), key)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
}
