//go:build linux

package fusefs

import (
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/mountstate"
)

func TestReplacedFileKeepsItsContentForItsReaders(t *testing.T) {
	for name, replace := range map[string]func(*testMount){
		"rename": func(m *testMount) {
			m.create("copy", "new")
			m.mustSucceed(m.fs.Rename(nil, &fuse.RenameIn{InHeader: inRoot, Newdir: fuse.FUSE_ROOT_ID}, "copy", "data"))
		},
		"unlink and create": func(m *testMount) {
			m.mustSucceed(m.fs.Unlink(nil, &inRoot, "data"))
			m.create("data", "new")
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := newTestMount(t, newTestVolume(t), Options{})
			old := m.open(syscall.O_RDWR)
			old.write("the old content")
			m.mustSucceed(old.fsync())
			replace(m)
			m.expectCommitted("new")
			if content, status := old.read(); content != "the old content" {
				t.Errorf("the old file reads %q, %v", content, status)
			}
			if _, status := m.fs.Write(nil, &fuse.WriteIn{InHeader: old.header, Fh: old.id}, []byte("x")); status != fuse.Status(syscall.ESTALE) {
				t.Errorf("writing to the old file: %v", status)
			}
			if content, status := m.open(syscall.O_RDONLY).read(); content != "new" {
				t.Errorf("the new file reads %q, %v", content, status)
			}
		})
	}
}

func TestReadOnlyMountProtectsOnlyTheVolume(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{ReadOnly: true})
	m.create("side", "allowed")
	file := fuse.InHeader{NodeId: m.files.fileID()}
	for request, status := range map[string]fuse.Status{
		"open":     m.fs.Open(nil, &fuse.OpenIn{InHeader: file, Flags: syscall.O_RDWR}, new(fuse.OpenOut)),
		"truncate": m.fs.SetAttr(nil, &fuse.SetAttrIn{SetAttrInCommon: fuse.SetAttrInCommon{InHeader: file, Valid: fuse.FATTR_SIZE}}, new(fuse.AttrOut)),
		"rename":   m.fs.Rename(nil, &fuse.RenameIn{InHeader: inRoot, Newdir: fuse.FUSE_ROOT_ID}, "side", "data"),
	} {
		if status != fuse.EROFS {
			t.Errorf("%s: %v", request, status)
		}
	}
}

func TestEndUnderAnOpenFileIsRecordedForTheNextMount(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	f := m.open(syscall.O_RDONLY)
	m.end()
	<-m.Done()
	if _, status := f.read(); status != fuse.Status(errEnded) {
		t.Errorf("a read after the end: %v", status)
	}
	if saved, err := mountstate.Load(stateDir(m.volume), ""); err != nil || !saved.Clean || !saved.Outlived {
		t.Errorf("saved %+v, %v", saved, err)
	}
}

func TestTakeoverRefusesToHideASideFile(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	m.create("notes", "x")
	m.end()
	if _, err := assemble(m.volume, Options{Path: m.Path(), Name: "notes"}, false); err == nil {
		t.Error("the volume's file hides a side file")
	}
}
