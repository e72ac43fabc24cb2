//go:build linux

package fusefs

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/mountstate"
)

func TestFsyncAndLastCloseCommitButFlushDoesNot(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	f := m.open(syscall.O_WRONLY)
	f.write("one")
	f.flush()
	m.expectCommitted("")
	m.mustSucceed(f.fsync())
	m.expectCommitted("one")
	f.write("two")
	f.close()
	m.expectCommitted("two")
}

func TestFsyncWaitsForThePushWithRemoteDurability(t *testing.T) {
	for _, remoteDurability := range []bool{false, true} {
		m := newTestMount(t, newTestVolume(t), Options{RemoteDurability: remoteDurability})
		f := m.open(syscall.O_WRONLY)
		f.write("one")
		m.mustSucceed(f.fsync())
		f.close()
		if unpushed := m.volume.Status().UnpushedCommits; (unpushed == 0) != remoteDurability {
			t.Errorf("with remote durability %v, %d commits are unpushed", remoteDurability, unpushed)
		}
	}
}

func TestQueuedReleaseIsDeliveredBeforeTheNextEvent(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	first := m.open(syscall.O_WRONLY)
	first.write("one")
	m.files.noteRelease(first.id) // the RELEASE has been read, but is not being served yet
	m.open(syscall.O_WRONLY).write("two")
	m.expectCommitted("one")
}

func TestKilledWritersPagesAreDroppedAtTheLastClose(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	reader := m.open(syscall.O_RDONLY)
	writer := m.open(syscall.O_WRONLY)
	writer.write("one")
	m.committer.noteWriterKilled()
	writer.close()
	notification := fmt.Sprintf("pages of %d: 0+4096", m.files.fileID())
	if slices.Contains(m.kernel.recorded(), notification) {
		t.Error("pages were dropped while the file was open")
	}
	reader.close()
	if !slices.Contains(m.kernel.recorded(), notification) {
		t.Errorf("the kernel got only %q", m.kernel.recorded())
	}
}

func TestCopiedJournalIsWithheldAlsoAfterTheMountsEnd(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	f := m.open(syscall.O_WRONLY)
	f.write("SQLite format 3\x00\x10\x00" + strings.Repeat("\x00", 4078))
	f.close()
	if w := m.host.Withheld(); w.Reason != "" {
		t.Fatalf("before the copy: %+v", w)
	}
	m.create("data-journal", "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"+strings.Repeat("\x01", 1000))
	if w := m.host.Withheld(); !strings.Contains(w.Reason, "data-journal") {
		t.Errorf("while mounted: %+v", w)
	}
	m.end()
	if m.host.Withheld().Reason == "" || UnmountedHost(m.volume).Withheld().Reason == "" {
		t.Error("nothing is withheld after the mount's end")
	}
}

func TestChmodIsSavedAtOnce(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	in := fuse.SetAttrIn{SetAttrInCommon: fuse.SetAttrInCommon{InHeader: fuse.InHeader{NodeId: m.files.fileID()}, Valid: fuse.FATTR_MODE, Mode: 0o640}}
	m.mustSucceed(m.fs.SetAttr(nil, &in, new(fuse.AttrOut)))
	if saved, err := mountstate.Load(stateDir(m.volume), ""); err != nil || saved.File.Mode != 0o640 || saved.Clean {
		t.Errorf("saved %+v, %v", saved, err)
	}
}
