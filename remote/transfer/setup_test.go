package transfer

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	"graft/remote/remotetest"
	"graft/server"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantErrorText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one that says %q", err, text)
	}
}

func randomBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// pagesFilledWith returns one page for each value. A zero gives a page of zeros.
func pagesFilledWith(values ...byte) (data []byte) {
	for _, value := range values {
		data = append(data, bytes.Repeat([]byte{value}, graft.PageSize)...)
	}
	return data
}

// newFile returns the path of a file with that content, alone in a new directory.
func newFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	remotetest.Must(t, os.WriteFile(path, content, 0o600))
	return path
}

// A hookedRemote passes calls on to a real server, through the hooks that are set.
type hookedRemote struct {
	remote.Remote
	// onWritePages and onReadPages may fail a call before it reaches the server.
	onWritePages func() error
	onReadPages  func() error
	// afterCommit may replace the response to a commit that took effect.
	afterCommit func() error
}

func (r *hookedRemote) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	if r.onWritePages != nil {
		if err := r.onWritePages(); err != nil {
			return nil, err
		}
	}
	return r.Remote.WritePages(ctx, volume, pages)
}

func (r *hookedRemote) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	if r.onReadPages != nil {
		if err := r.onReadPages(); err != nil {
			return 0, err
		}
	}
	return r.Remote.ReadPages(ctx, at, pages, each)
}

func (r *hookedRemote) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	snapshot, err := r.Remote.Commit(ctx, req)
	if err == nil && r.afterCommit != nil {
		if err := r.afterCommit(); err != nil {
			return graft.Snapshot{}, err
		}
	}
	return snapshot, err
}

// A testVolume is a volume on a server in memory.
type testVolume struct {
	t      *testing.T
	remote *hookedRemote
	head   graft.Snapshot
}

func newVolume(t *testing.T) *testVolume {
	r := must(server.New(memstore.New(), server.Options{}))
	t.Cleanup(func() { _ = r.Close() })
	volume := must(r.Create(t.Context(), graft.NewVolumeID(), ""))
	return &testVolume{t: t, remote: &hookedRemote{Remote: r}, head: graft.Snapshot{Volume: volume.ID}}
}

func ignorePages(context.Context, []remote.Page) {}

// upload imports a file as a change to the head, without committing it.
func (v *testVolume) upload(path string) (change Change, changedPages uint64, err error) {
	source, err := OpenSource(v.t.Context(), path)
	if err != nil {
		return Change{}, 0, err
	}
	defer source.Close()
	return Import(v.t.Context(), v.remote, v.head, remote.NewClientID(), source, ignorePages, nil)
}

func (v *testVolume) commit(change Change) {
	v.t.Helper()
	head, err := change.Commit(v.t.Context(), v.remote, v.head)
	remotetest.Must(v.t, err)
	v.head = head
}

func (v *testVolume) importFile(path string) (changedPages uint64) {
	v.t.Helper()
	change, changedPages, err := v.upload(path)
	remotetest.Must(v.t, err)
	v.commit(change)
	return changedPages
}

func (v *testVolume) importBytes(content []byte) (changedPages uint64) {
	v.t.Helper()
	return v.importFile(newFile(v.t, content))
}

func (v *testVolume) export(path string, force bool) error {
	target, err := NewTarget(path, force)
	if err != nil {
		return err
	}
	defer target.Close()
	return Export(v.t.Context(), v.remote, v.head, target, nil)
}

// wantContent reads the head from the server directly, so that it does not rely on Export.
func (v *testVolume) wantContent(want []byte) {
	v.t.Helper()
	got := make([]byte, v.head.Length)
	_, err := v.remote.Remote.ReadPages(v.t.Context(), v.head, pageset.Range(0, pageset.Count(v.head.Length)), func(page remote.Page) error {
		if copied := copy(got[page.Index.Offset():], page.Data); !pageset.IsZero(page.Data[copied:]) {
			return errors.New("the last page has data beyond the volume's length")
		}
		return nil
	})
	if err != nil || !bytes.Equal(got, want) {
		v.t.Fatalf("the volume's %d bytes are not the expected %d bytes (error: %v)", len(got), len(want), err)
	}
}

func (v *testVolume) wantDataPages(want ...uint32) {
	v.t.Helper()
	remotetest.SamePages(v.t, must(dataPages(v.t.Context(), v.remote, v.head)), roaring.BitmapOf(want...))
}

func wantFile(t *testing.T, path string, want []byte) {
	t.Helper()
	if got := must(os.ReadFile(path)); !bytes.Equal(got, want) {
		t.Fatalf("the file's %d bytes are not the expected %d bytes", len(got), len(want))
	}
}

func wantFileCount(t *testing.T, dir string, want int) {
	t.Helper()
	if entries := must(os.ReadDir(dir)); len(entries) != want {
		t.Fatalf("the directory holds %v, want %d files", entries, want)
	}
}
