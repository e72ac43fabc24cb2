package transfer

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"graft"
	"graft/remote/remotetest"
)

func TestExportToAPipeWritesHolesAsZeros(t *testing.T) {
	// The content has two batches of data, and holes at its start, middle and end.
	content := make([]byte, 3*batchBytes+7)
	copy(content[graft.PageSize:], randomBytes(1, batchBytes+graft.PageSize))
	copy(content[2*batchBytes:], "after a hole")
	v := newVolume(t)
	v.importBytes(content)

	fifo := newFIFO(t)
	received := make(chan []byte, 1)
	go func() { received <- must(os.ReadFile(fifo)) }()
	remotetest.Must(t, v.export(fifo, false))
	if got := <-received; !bytes.Equal(got, content) {
		t.Errorf("the pipe's %d bytes are not the volume's %d bytes", len(got), len(content))
	}
}

func TestExportReplacesAFileOnlyWithForce(t *testing.T) {
	v := newVolume(t)
	v.importBytes([]byte("new"))
	path := newFile(t, []byte("old content"))
	remotetest.Must(t, os.Chmod(path, 0o604))
	symlink := filepath.Join(t.TempDir(), "symlink")
	remotetest.Must(t, os.Symlink(path, symlink))

	wantErrorText(t, v.export(path, false), "already exists")
	wantFile(t, path, []byte("old content"))

	remotetest.Must(t, v.export(symlink, true))
	wantFile(t, path, []byte("new"))
	remotetest.Equal(t, must(os.Stat(path)).Mode(), 0o604)
	remotetest.Equal(t, must(os.Lstat(symlink)).Mode().Type(), fs.ModeSymlink)
	wantFileCount(t, filepath.Dir(path), 1)
}

func TestExportKeepsAFileThatAppearsMeanwhile(t *testing.T) {
	v := newVolume(t)
	v.importBytes([]byte("exported"))
	path := filepath.Join(t.TempDir(), "file")
	v.remote.onReadPages = func() error { return os.WriteFile(path, []byte("other"), 0o600) }
	wantErrorText(t, v.export(path, false), "already exists")
	wantFile(t, path, []byte("other"))
	wantFileCount(t, filepath.Dir(path), 1)
}

func TestAFailedExportChangesNoFile(t *testing.T) {
	v := newVolume(t)
	v.importBytes([]byte("new"))
	path := newFile(t, []byte("old"))
	v.remote.onReadPages = func() error { return graft.ErrDamaged }
	remotetest.Fails(t, v.export(path, true), graft.ErrDamaged)
	remotetest.Fails(t, v.export(path+".second", false), graft.ErrDamaged)
	wantFile(t, path, []byte("old"))
	wantFileCount(t, filepath.Dir(path), 1)
}

func TestExportRefusesAPathThatHasAJournal(t *testing.T) {
	for _, suffix := range []string{"-wal", "-journal", ".wal"} {
		v := newVolume(t)
		path := filepath.Join(t.TempDir(), "db")
		remotetest.Must(t, os.WriteFile(path+suffix, []byte("x"), 0o600))
		wantErrorText(t, v.export(path, true), "would replay")
		remotetest.Must(t, os.Truncate(path+suffix, 0))
		remotetest.Must(t, v.export(path, true))
	}
}
