package sqlite

import (
	"os"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

var (
	journalSuffixes = []string{"-journal", "-wal", "-shm"}
	oddKinds        = []string{"link", "fifo"}
)

// An outsider is a file beyond the mount, which the daemon has no reason to touch.
type outsider struct {
	path    string
	content []byte
}

func (s setting) outsider() outsider {
	o := outsider{h.TempDir(s.T) + "/outsider", h.Random(1, 64*h.KiB)}
	h.Must(s.T, os.WriteFile(o.path, o.content, 0o644))
	return o
}

// plant makes a FIFO, or a link to the outsider.
func (o outsider) plant(kind, path string) error {
	if kind == "link" {
		return os.Symlink(o.path, path)
	}
	return syscall.Mkfifo(path, 0o644)
}

func TestOnlyRegularFilesGetAJournalsName(t *testing.T) {
	lists := [][]string{oddKinds, {"empty", "database"}}
	eachVariant(t, walOnly, lists, func(s setting, words []string) {
		kind := words[0]
		m := s.empty()
		if words[1] == "database" {
			h.Exec(s.T, "cp", s.plainDatabase(1), m.File)
		}
		o := s.outsider()
		h.Must(s.T, o.plant(kind, m.Beside("odd")))
		for _, suffix := range journalSuffixes {
			if o.plant(kind, m.File+suffix) == nil {
				s.Fatalf("a %s was made at %s", kind, suffix)
			}
			if os.Rename(m.Beside("odd"), m.File+suffix) == nil {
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

// Under another --name, a journal's name is free for any side file.
func TestOddFileThatANewNameMakesAJournal(t *testing.T) {
	eachVariant(t, walOnly, [][]string{oddKinds, journalSuffixes}, func(s setting, words []string) {
		m := s.database()
		o := s.outsider()
		h.Must(s.T, o.plant(words[0], m.Beside("renamed"+words[1])))
		m.Do("unmount")
		mount := m.Client.Run(append([]string{"mount", m.Volume, m.Path}, s.flags("--name", "renamed")...)...)
		if mount.Code == 0 {
			h.SQL(s.T, m.Other().File, "insert into other values(1)")
			m.Status()
			m.Do("unmount")
		} else {
			h.Mentions(s.T, mount.Stderr, "renamed"+words[1])
		}
		m.MountAgain()
		h.WantSQL(s.T, m.File, audit, sound(300))
		h.WantFile(s.T, o.path, o.content)
	})
}
