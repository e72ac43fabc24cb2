//go:build linux

package fusefs

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/tracker"
)

// inRoot is the header of a request about a name in the root directory.
var inRoot = fuse.InHeader{NodeId: fuse.FUSE_ROOT_ID, Caller: fuse.Caller{Owner: fuse.Owner{Uid: uint32(ownUID), Gid: uint32(ownGID)}}}

func newTestFileTable(t *testing.T, opts Options, content *fakeContent) *fileTable {
	t.Helper()
	dir := mountstate.Dir(t.TempDir())
	side, err := sidedir.Open(dir.SidePath())
	must(t, err)
	t.Cleanup(side.Close)
	last, err := mountstate.Load(dir, testLayout.name)
	must(t, err)
	last.File = opts.Ownership.ofFile(last.File)
	files := newFileTable(testLayout, opts, side, mountstate.NewStore(dir, last), sidedb.New(dir.SidePath(), nil, discardLog), content, discardLog)
	files.handles.backings = new(fakeKernel)
	t.Cleanup(func() { files.end() })
	return files
}

func openVolumeFile(t *testing.T, files *fileTable, flags uint32) (h *handle, id uint64) {
	t.Helper()
	h = newHandle(1, flags)
	var out fuse.OpenOut
	must(t, files.open(files.fileID(), h, &out))
	return h, out.Fh
}

func createSideFile(t *testing.T, files *fileTable, name string) fuse.CreateOut {
	t.Helper()
	var out fuse.CreateOut
	must(t, files.createSide(&fuse.CreateIn{InHeader: inRoot, Mode: 0o600}, name, newHandle(1, syscall.O_RDWR), &out))
	return out
}

func listRoot(t *testing.T, files *fileTable) (names []string) {
	t.Helper()
	entries, err := files.list(fuse.FUSE_ROOT_ID)
	must(t, err)
	for _, entry := range entries[2:] {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	return names
}

func TestUnlinkHidesTheVolumesFile(t *testing.T) {
	files := newTestFileTable(t, Options{}, new(fakeContent))
	createSideFile(t, files, "side")
	if names := listRoot(t, files); !slices.Equal(names, []string{"data", "side"}) {
		t.Errorf("the root has %q", names)
	}
	must(t, files.remove(fuse.FUSE_ROOT_ID, "data", 0))
	var out fuse.EntryOut
	must(t, files.lookup(fuse.FUSE_ROOT_ID, "data", &out))
	if names := listRoot(t, files); out.NodeId != 0 || !slices.Equal(names, []string{"side"}) {
		t.Errorf("the lookup gives node %d, and the root has %q", out.NodeId, names)
	}

	readOnly := newTestFileTable(t, Options{ReadOnly: true}, new(fakeContent))
	if err := readOnly.remove(fuse.FUSE_ROOT_ID, "data", 0); !errors.Is(err, syscall.EROFS) {
		t.Errorf("on a read-only mount: %v", err)
	}
}

func TestSpecialNamesCannotBeDirectories(t *testing.T) {
	files := newTestFileTable(t, Options{}, new(fakeContent))
	mkdir := func(dir int, name string) error { return unix.Mkdirat(dir, name, 0o700) }
	for name, want := range map[string]error{"data": syscall.EPERM, "data-wal": syscall.EPERM, "data.lock": nil} {
		if err := files.makeEntry(&inRoot, name, syscall.S_IFDIR|0o755, new(fuse.EntryOut), mkdir); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}

func TestOnlyOrdinarySideFilesMakeTheRootNeedASync(t *testing.T) {
	files := newTestFileTable(t, Options{}, new(fakeContent))
	createSideFile(t, files, "data-journal")
	must(t, files.remove(fuse.FUSE_ROOT_ID, "data-journal", 0))
	if files.rootUnsynced {
		t.Error("SQLite's journal costs a sync of the directory")
	}
	createSideFile(t, files, "notes")
	if !files.rootUnsynced {
		t.Error("a new side file's name would not be synced")
	}
	must(t, files.syncDir(fuse.FUSE_ROOT_ID))
	if files.rootUnsynced {
		t.Error("the root still needs a sync")
	}
}

func TestEventsAreQueuedInTheKernelsOrder(t *testing.T) {
	files := newTestFileTable(t, Options{}, new(fakeContent))
	first, id := openVolumeFile(t, files, syscall.O_RDWR)
	files.noteRelease(id)
	files.noteRelease(createSideFile(t, files, "side").Fh)
	must(t, files.open(files.fileID(), &handle{ofHelper: true}, new(fuse.OpenOut)))
	second, _ := openVolumeFile(t, files, syscall.O_RDONLY)
	must(t, files.remove(fuse.FUSE_ROOT_ID, "data", 0))

	want := []queuedEvent{{fileOpened, first}, {handleReleased, first}, {fileOpened, second}, {kind: fileUnlinked}}
	if queue, err := files.takeQueue(); err != nil || !slices.Equal(queue, want) {
		t.Errorf("got %v, %v; want %v", queue, err, want)
	}
}

func TestGateHoldsBackOnlyProgramsOpeningTheVolume(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := newTestFileTable(t, Options{}, new(fakeContent))
		if !files.closeGateIfIdle() {
			t.Fatal("an unused mount is not idle")
		}
		opened := make(chan error, 1)
		go func() { opened <- files.open(files.fileID(), newHandle(1, syscall.O_RDONLY), new(fuse.OpenOut)) }()
		must(t, files.open(files.fileID(), &handle{ofHelper: true}, new(fuse.OpenOut)))
		files.removeHandle(createSideFile(t, files, "side").Fh)
		synctest.Wait()
		if len(opened) > 0 {
			t.Fatal("a program opened the file while the gate was closed")
		}
		files.openGate()
		must(t, <-opened)
		if files.closeGateIfIdle() || files.closeGateIfChanged(func() bool { return true }) {
			t.Error("the gate closed on an open file")
		}
	})
}

func TestEndFailsWaitingAndLaterRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := newTestFileTable(t, Options{}, new(fakeContent))
		files.closeGateIfIdle()
		createSideFile(t, files, "side")
		opened := make(chan error, 1)
		go func() { opened <- files.open(files.fileID(), newHandle(1, syscall.O_RDONLY), new(fuse.OpenOut)) }()
		synctest.Wait()
		if stillOpen, _ := files.end(); !stillOpen {
			t.Error("the open side file was missed")
		}
		_, queueErr := files.takeQueue()
		for _, err := range []error{<-opened, queueErr, files.lookup(fuse.FUSE_ROOT_ID, "data", new(fuse.EntryOut))} {
			if !errors.Is(err, errEnded) {
				t.Errorf("got %v", err)
			}
		}
	})
}

// The times in this test are those of synctest's fake clock.
func TestAwaitReleasesWaitsForAClosedWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := newTestFileTable(t, Options{}, &fakeContent{dirty: true})
		expectWait := func(what string, want time.Duration) {
			t.Helper()
			began := time.Now()
			files.awaitReleases()
			if waited := time.Since(began); waited != want {
				t.Errorf("%s: waited %v, want %v", what, waited, want)
			}
		}
		_, reader := openVolumeFile(t, files, syscall.O_RDONLY)
		_, writer := openVolumeFile(t, files, syscall.O_RDWR)
		files.noteFlush(reader)
		expectWait("a closed reader", 0)

		files.noteFlush(writer)
		expectWait("a closed duplicate", releaseTimeout)
		expectWait("the same duplicate again", 0)

		files.noteFlush(writer)
		time.AfterFunc(time.Millisecond, func() { files.removeHandle(writer) })
		expectWait("the last descriptor", time.Millisecond)
	})
}

func hasExternalWAL(files *fileTable) (has bool) {
	files.withExternalWAL(func(answer bool) { has = answer })
	return has
}

func TestWithheldShowsAReasonWhileOneReplacesTheOther(t *testing.T) {
	h := &host{files: newTestFileTable(t, Options{}, &fakeContent{}), committer: &committer{}}
	h.files.setExternalWALInUse(true)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 100_000 {
			h.committer.withheld.Store(&withheld{cause: tracker.FailedCommit})
			h.files.setExternalWALInUse(false)
			h.files.setExternalWALInUse(true)
			h.committer.withheld.Store(&withheld{})
		}
	}()
	defer func() { <-done }()
	for range 100_000 {
		if h.Withheld().Reason == "" {
			t.Fatal("nothing is withheld, though there was a reason at every instant")
		}
	}
}

func TestKilledConnectionWithExternalWALIsRemembered(t *testing.T) {
	files := newTestFileTable(t, Options{}, &fakeContent{walMode: true})
	h, _ := openVolumeFile(t, files, syscall.O_RDWR)
	files.noteSuspectClosed(h, true)
	files.noteSuspectClosed(h, false) // it has written nothing, so there was no WAL checkpoint
	if !files.suspectsExternalWAL() || !hasExternalWAL(files) {
		t.Error("the external WAL was forgotten")
	}
	files.noteWALOpened()
	if files.suspectsExternalWAL() || hasExternalWAL(files) {
		t.Error("a connection with the mount's own WAL is still a suspect")
	}
}

func TestKernelCachesDatabaseAttributesOnlyBriefly(t *testing.T) {
	files := newTestFileTable(t, Options{}, &fakeContent{size: 5000})
	var file fuse.EntryOut
	must(t, files.lookup(fuse.FUSE_ROOT_ID, "data", &file))
	if file.Size != 5000 || file.AttrTimeout() != 0 {
		t.Errorf("the lookup gives %+v", file)
	}
	for id, want := range map[uint64]time.Duration{
		file.NodeId: shortAttrTimeout,
		createSideFile(t, files, "data-wal").NodeId: shortAttrTimeout,
		createSideFile(t, files, "notes").NodeId:    cacheSeconds * time.Second,
	} {
		n := files.tree.byID[id]
		if got := files.attrs.timeout(n); got != want {
			t.Errorf("%s: got %v, want %v", n.name, got, want)
		}
	}
}

func TestSharedSideFilesShowTheFilesPermissions(t *testing.T) {
	ownership := Ownership{GID: new(uint32(4242)), Mode: new(uint32(0o640))}
	files := newTestFileTable(t, Options{Ownership: ownership, ReadOnly: true}, new(fakeContent))
	if shm := createSideFile(t, files, "data-shm"); shm.Mode != syscall.S_IFREG|0o660 || shm.Gid != 4242 {
		t.Errorf("the wal-index has mode %o and group %d", shm.Mode, shm.Gid)
	}
	if notes := createSideFile(t, files, "notes"); notes.Mode != syscall.S_IFREG|0o600 {
		t.Errorf("another side file has mode %o", notes.Mode)
	}
	if dir := ownership.ofDir(mountstate.Permissions{Mode: 0o755}); dir.Mode != syscall.S_ISGID|0o750 {
		t.Errorf("the directory has mode %o", dir.Mode)
	}
}
