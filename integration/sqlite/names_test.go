package sqlite

import (
	"os"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

var (
	journalSuffixes  = []string{"-journal", "-wal", "-shm"}
	specialFileKinds = []string{"link", "fifo"}
)

// An outsideFile is a file outside the mount, which the daemon must not touch.
type outsideFile struct {
	path    string
	content []byte
}

func (s fixture) outsideFile() outsideFile {
	o := outsideFile{h.TempDir(s.T) + "/outsider", h.Random(1, 64*h.KiB)}
	h.Must(s.T, os.WriteFile(o.path, o.content, 0o644))
	return o
}

// makeSpecialFile makes a FIFO, or a symbolic link to the outside file.
func (o outsideFile) makeSpecialFile(kind, path string) error {
	if kind == "link" {
		return os.Symlink(o.path, path)
	}
	return syscall.Mkfifo(path, 0o644)
}

func TestOnlyRegularFilesGetAJournalsName(t *testing.T) {
	lists := [][]string{specialFileKinds, {"empty", "database"}}
	eachVariant(t, walOnly, lists, func(s fixture, choices []string) {
		kind := choices[0]
		m := s.empty()
		if choices[1] == "database" {
			h.Exec(s.T, "cp", s.plainDatabase(1), m.File)
		}
		o := s.outsideFile()
		h.Must(s.T, o.makeSpecialFile(kind, m.SideFile("odd")))
		for _, suffix := range journalSuffixes {
			if o.makeSpecialFile(kind, m.File+suffix) == nil {
				s.Fatalf("a %s was made at %s", kind, suffix)
			}
			if os.Rename(m.SideFile("odd"), m.File+suffix) == nil {
				s.Fatalf("a %s was renamed to %s", kind, suffix)
			}
			h.Equal(s.T, "names after a rename to "+suffix, h.Exec(s.T, "ls", m.Path), "data\nodd")
		}
		h.Exec(s.T, "cp", s.plainDatabase(1), m.File)
		s.connect(m, "update t set n = 2").Kill()
		m.Remount()
		s.wantPushed(m, 600)
		h.WantFile(s.T, o.path, o.content)
	})
}

// A side file of any kind can get a journal's name if the volume is mounted again with
// another --name.
func TestSpecialFileGetsAJournalsNameThroughARemount(t *testing.T) {
	eachVariant(t, walOnly, [][]string{specialFileKinds, journalSuffixes}, func(s fixture, choices []string) {
		m := s.database()
		o := s.outsideFile()
		h.Must(s.T, o.makeSpecialFile(choices[0], m.SideFile("renamed"+choices[1])))
		m.Do("unmount")
		mount := m.Client.Run(append([]string{"mount", m.Volume, m.Path}, s.flags("--name", "renamed")...)...)
		if mount.Code == 0 {
			h.SQL(s.T, m.OnNewClient().File, "insert into other values(1)")
			m.Status()
			m.Do("unmount")
		} else {
			h.Mentions(s.T, mount.Stderr, "renamed"+choices[1])
		}
		m.MountAgain()
		h.WantSQL(s.T, m.File, audit, auditResult(300))
		h.WantFile(s.T, o.path, o.content)
	})
}
