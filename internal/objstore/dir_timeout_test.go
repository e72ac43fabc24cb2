package objstore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graft"
)

func TestDirWriteThatTimedOutIsNotPublished(t *testing.T) {
	root := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		s := must(OpenDir(root))
		onSync(s, func(path string) error {
			if strings.Contains(path, draftsFolder+"/") {
				time.Sleep(time.Hour)
			}
			return nil
		})
		want(t, s.Create(t.Context(), "key", []byte("x")), graft.ErrUnavailable)
		time.Sleep(2 * time.Hour)
		_, err := s.Stat(t.Context(), "key")
		want(t, err, ErrNoObject)
	})
}

func TestDirHardLinkThatHangsCannotCompleteAfterADelete(t *testing.T) {
	root := t.TempDir()
	writer := must(OpenDir(root)).(*dirStore)
	collector := must(OpenDir(root))
	want(t, writer.Create(t.Context(), "segment", nil), nil)
	err := writer.write(t.Context(), "commit", nil, func(draft, path string) error {
		_ = os.Chtimes(draft, time.Time{}, time.Now().Add(-30*time.Minute))
		return errors.Join(collector.Delete(t.Context(), "segment"), os.Link(draft, path))
	})
	want(t, err, fs.ErrNotExist)
	wantList(t, keysOf(t, collector, "", 0))
}

func TestFileSystemTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &fsTimeout{base: dirTimeout}
		recovered := make(chan struct{})
		hang := func(context.Context) error { <-recovered; return nil }
		want(t, d.run(t.Context(), 4<<20, func(context.Context) error { time.Sleep(time.Minute); return nil }), nil)

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		want(t, d.run(ctx, 0, hang), context.DeadlineExceeded)
		for range maxOverdue {
			want(t, d.run(t.Context(), 0, hang), graft.ErrUnavailable)
		}
		want(t, d.run(t.Context(), 0, func(context.Context) error { return errors.New("one more thread") }), graft.ErrUnavailable)
		close(recovered)
		synctest.Wait()
		want(t, d.run(t.Context(), 0, hang), nil)
	})
}

func TestDirLooksForAMissingNameWithoutWriting(t *testing.T) {
	root := t.TempDir()
	symlink := filepath.Join(t.TempDir(), "symlink")
	want(t, os.Symlink(root, symlink), nil)
	_, err := must(OpenDir(symlink)).Get(t.Context(), "a/b")
	want(t, err, ErrNoObject)
	if entries := must(os.ReadDir(root)); len(entries) > 0 {
		t.Errorf("it made %v", entries)
	}
}
