package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sys/unix"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/remote/remotetest"
)

const batchBytes = batchPages * graft.PageSize

func newFIFO(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "fifo")
	remotetest.Must(t, unix.Mkfifo(path, 0o600))
	return path
}

func TestFilesAndPipesKeepTheirExactLength(t *testing.T) {
	for _, length := range []int{0, 1, graft.PageSize - 1, graft.PageSize, graft.PageSize + 1, batchBytes, batchBytes + 1} {
		content := randomBytes(1, length)
		t.Run(fmt.Sprint("file/", length), func(t *testing.T) {
			v := newVolume(t)
			remotetest.Equal(t, v.importBytes(content), pageset.Count(int64(length)))
			v.wantContent(content)
			exported := filepath.Join(t.TempDir(), "exported")
			remotetest.Must(t, v.export(exported, false))
			wantFile(t, exported, content)
		})
		t.Run(fmt.Sprint("pipe/", length), func(t *testing.T) {
			v := newVolume(t)
			fifo := newFIFO(t)
			written := make(chan error, 1)
			go func() { written <- os.WriteFile(fifo, content, 0) }()
			v.importFile(fifo)
			remotetest.Must(t, <-written)
			v.wantContent(content)
		})
	}
}

// Reading or writing this file's holes would not finish within the test's timeout.
func TestASparseFileStaysSparse(t *testing.T) {
	const length = 1<<40 + 5
	const middlePage = 1 << 27
	const middle = middlePage*graft.PageSize - 2
	path := newFile(t, pagesFilledWith(1, 0, 2))
	file := must(os.OpenFile(path, os.O_WRONLY, 0))
	must(file.WriteAt([]byte("edge"), middle))
	remotetest.Must(t, errors.Join(file.Truncate(length), file.Close()))

	v := newVolume(t)
	v.importFile(path)
	remotetest.Equal(t, v.head.Length, length)
	v.wantDataPages(0, 2, middlePage-1, middlePage)

	remotetest.Must(t, v.export(path+".exported", false))
	var stat unix.Stat_t
	remotetest.Must(t, unix.Stat(path+".exported", &stat))
	if stat.Size != length || stat.Blocks*512 > 1<<20 {
		t.Errorf("the exported file has %d bytes in %d blocks", stat.Size, stat.Blocks)
	}
	exported := must(os.Open(path + ".exported"))
	defer exported.Close()
	got := make([]byte, 6)
	must(exported.ReadAt(got, middle-1))
	remotetest.Equal(t, string(got), "\x00edge\x00")
}

func TestImportChangesOnlyThePagesThatDiffer(t *testing.T) {
	v := newVolume(t)
	v.importBytes(pagesFilledWith(1, 2, 3, 0, 5, 6))
	before := v.head

	// Page 1 changes, page 2 becomes a hole, page 3 gets data, and page 5 is cut off.
	content := pagesFilledWith(1, 9, 0, 4, 5)
	remotetest.Equal(t, v.importBytes(content), 4)
	v.wantContent(content)
	v.wantDataPages(0, 1, 3, 4)
	difference := must(v.remote.PullGraft(t.Context(), remote.PullRequest{From: before}))
	remotetest.SamePages(t, difference.Data, roaring.BitmapOf(1, 3))

	v.remote.onWritePages = func() error { return errors.New("an unchanged page was uploaded") }
	remotetest.Equal(t, v.importBytes(content), 0)
}

func TestImportPassesEveryDataPageToTheCaller(t *testing.T) {
	v := newVolume(t)
	v.importBytes(pagesFilledWith(1))
	source := must(OpenSource(t.Context(), newFile(t, pagesFilledWith(1, 0, 3))))
	defer source.Close()
	var got []byte
	_, _, err := Import(t.Context(), v.remote, v.head, remote.NewClientID(), source, func(_ context.Context, pages []remote.Page) {
		for _, page := range pages {
			got = append(got, byte(page.Index), page.Data[0])
		}
	}, nil)
	if want := []byte{0, 1, 2, 3}; err != nil || !bytes.Equal(got, want) {
		t.Errorf("got the indexes and first bytes %v and the error %v, want %v", got, err, want)
	}
}

func TestImportReplacesPagesThatTheRemoteCannotRead(t *testing.T) {
	for _, kind := range []error{graft.ErrDamaged, graft.ErrGone} {
		v := newVolume(t)
		content := pagesFilledWith(1, 2)
		v.importBytes(content)
		v.remote.onReadPages = func() error { return kind }
		remotetest.Equal(t, v.importBytes(content), 2)
		v.wantContent(content)
	}
}

func TestAFileThatChangesDuringTheImportIsRefused(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"rewritten": func(path string) error { return os.WriteFile(path, pagesFilledWith(7, 8), 0) },
		"shrunk":    func(path string) error { return os.Truncate(path, 1) },
		"grown with its old time": func(path string) error {
			return errors.Join(os.Truncate(path, 1<<20), os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := newVolume(t)
			path := newFile(t, pagesFilledWith(1, 2))
			remotetest.Must(t, os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)))
			v.remote.onWritePages = func() error { return change(path) }
			_, _, err := v.upload(path)
			wantErrorText(t, err, "changed while it was read")
		})
	}
}

func TestAnInterruptedPipeIsNotImportedAsComplete(t *testing.T) {
	v := newVolume(t)
	fifo := newFIFO(t)
	// Opening for both reading and writing does not wait for the other end.
	writer := must(os.OpenFile(fifo, os.O_RDWR, 0))
	defer writer.Close()
	source := must(OpenSource(t.Context(), fifo))
	defer source.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		// This is more than the pipe holds, so the import is reading when Write returns.
		// Zeros need no upload, so only the reading can notice the cancellation.
		_, _ = writer.Write(make([]byte, 2<<20))
		cancel()
		_ = writer.Close()
	}()
	_, _, err := Import(ctx, v.remote, v.head, remote.NewClientID(), source, ignorePages, nil)
	remotetest.Fails(t, err, context.Canceled)
}

func TestADirectoryIsNeitherASourceNorATarget(t *testing.T) {
	_, err := OpenSource(t.Context(), t.TempDir())
	wantErrorText(t, err, "is a directory")
	_, err = NewTarget(t.TempDir(), true)
	wantErrorText(t, err, "is a directory")
}
