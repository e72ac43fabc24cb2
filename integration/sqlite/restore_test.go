package sqlite

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	h "graft/integration/harness"
)

var copyTools = []string{"cp", "mv", "tar", "rsync"}

// copyIn puts a copy of a file into the mount, under the same name.
func (s fixture) copyIn(m *h.Mount, tool, source string) {
	s.Helper()
	script := map[string]string{
		"cp":    `cp "$1/$2" "$3"`,
		"mv":    `cp "$1/$2" "$1/moved" && mv "$1/moved" "$3/$2"`,
		"tar":   `tar -C "$1" -c "$2" | tar -C "$3" -x`,
		"rsync": `rsync -aI "$1/$2" "$3/"`,
	}[tool]
	h.Sh(s.T, script, filepath.Dir(source), filepath.Base(source), m.Path)
}

// journalSuffix is the suffix of the journal or WAL in this journal mode.
func (s fixture) journalSuffix() string {
	if s.journal == "wal" {
		return "-wal"
	}
	return "-journal"
}

// killWriterMidTransaction commits n to every row, and kills the writer in its next
// transaction. That leaves a hot journal or a WAL.
func (s fixture) killWriterMidTransaction(file, n string) {
	s.Helper()
	h.OpenSQLite(s.T, file, s.pragma(), "update t set n = "+n, spill).Kill()
}

func TestSnapshotIsPutBackWithItsJournal(t *testing.T) {
	lists := [][]string{copyTools, {"journal-first", "data-first"}, {"closed", "killed"}, {"open", "remount", "crash"}}
	eachVariant(t, deleteAndWAL, lists, func(s fixture, choices []string) {
		m := s.database()
		if choices[2] == "killed" {
			s.killWriterMidTransaction(m.File, "2")
		}
		snapshot := s.plainDatabase(4)
		s.killWriterMidTransaction(snapshot, "5")
		files := []string{snapshot + s.journalSuffix(), snapshot}
		if choices[1] == "data-first" {
			slices.Reverse(files)
		}
		for _, file := range files {
			s.copyIn(m, choices[0], file)
		}
		switch choices[3] {
		case "remount":
			m.Remount()
		case "crash":
			m.Crash()
		}
		awaitHeldBack(m)
		for _, file := range files {
			h.WantFile(s.T, m.SideFile(filepath.Base(file)), h.ReadFile(s.T, file))
		}
		if choices[1] == "journal-first" {
			m.Fails(1, "push")
		}

		h.WantSQL(s.T, m.File, audit, auditResult(1500))
		if choices[1] == "journal-first" {
			s.wantHistory(m, 300, 600, 1500)
		} else {
			s.wantPushed(m, 1500) // the file alone was published before its journal came
		}
		m.AwaitState("synced")
	})
}

func TestDeletingACopiedJournalPublishesTheFile(t *testing.T) {
	eachVariant(t, deleteAndWAL, nil, func(s fixture, _ []string) {
		m := s.database()
		unrelated := s.plainDatabase(4)
		s.killWriterMidTransaction(unrelated, "5")
		s.copyIn(m, "cp", unrelated+s.journalSuffix())
		s.copyIn(m, "cp", s.plainDatabase(7))
		awaitHeldBack(m)
		h.Must(s.T, os.Remove(m.File+s.journalSuffix()))
		s.wantHistory(m, 300, 2100)
	})
}

func TestBackupVoidsWhatAKilledWriterLeft(t *testing.T) {
	lists := [][]string{copyTools, {"keep", "read", "delete", "move", "remount"}}
	eachVariant(t, deleteAndWAL, lists, func(s fixture, choices []string) {
		m := s.database()
		s.killWriterMidTransaction(m.File, "2")
		backup := s.plainDatabase(7)
		s.copyIn(m, choices[0], backup)
		left := m.File + s.journalSuffix()
		switch choices[1] {
		case "read":
			h.Sh(s.T, `cat "$1"* > /dev/null`, m.File)
		case "delete":
			h.Exec(s.T, "rm", "-f", left, m.File+"-shm")
		case "move":
			h.Sh(s.T, `[ ! -e "$1" ] || mv "$1" "$1.old"`, left)
		case "remount":
			m.Remount()
		}
		m.Push()
		want := h.ReadFile(s.T, backup)
		h.WantFile(s.T, m.File, want)
		h.WantFile(s.T, s.exportRemote(m), want)
		h.WantSQL(s.T, m.File, audit, auditResult(2100))
		s.wantHistory(m, 300, 600, 2100)
	})
}

// A journal that is copied in makes the mount keep all journals for the next mount. That
// mount must still know which of them a killed writer left.
func TestBackupVoidsAKilledWritersWALFromAnEarlierMount(t *testing.T) {
	eachVariant(t, walOnly, [][]string{copyTools, {"remount", "crash"}}, func(s fixture, choices []string) {
		m := s.database()
		s.killWriterMidTransaction(m.File, "2")
		rollback := fixture{s.T, "delete", s.passthrough}
		snapshot := rollback.plainDatabase(4)
		rollback.killWriterMidTransaction(snapshot, "5")
		s.copyIn(m, choices[0], snapshot+"-journal")
		if choices[1] == "crash" {
			m.Crash()
		} else {
			m.Remount()
		}
		s.copyIn(m, choices[0], snapshot)
		h.WantSQL(s.T, m.File, audit, auditResult(1500))
		s.wantHistory(m, 300, 600, 1500)
	})
}

func TestAWALThatIsCopiedOverAKilledWritersOutlastsTheMount(t *testing.T) {
	eachVariant(t, walOnly, [][]string{copyTools}, func(s fixture, choices []string) {
		m := s.database()
		s.killWriterMidTransaction(m.File, "2")
		snapshot := s.plainDatabase(4)
		s.killWriterMidTransaction(snapshot, "5")
		s.copyIn(m, choices[0], snapshot+"-wal")
		m.Crash()
		s.copyIn(m, choices[0], snapshot)
		h.WantSQL(s.T, m.File, audit, auditResult(1500))
		s.wantHistory(m, 300, 600, 1500)
	})
}

// The copy is made in this process, because a tool would cause further events: it would
// truncate the WAL, or close a duplicate of its descriptor.
func TestAWALThatIsOverwrittenAsTheDaemonDiesOutlastsTheMount(t *testing.T) {
	s := fixture{t, "wal", true}
	m := s.database()
	s.killWriterMidTransaction(m.File, "2")
	snapshot := s.plainDatabase(4)
	s.killWriterMidTransaction(snapshot, "5")
	content := h.ReadFile(t, snapshot+"-wal")

	wal, err := os.OpenFile(m.File+"-wal", os.O_WRONLY, 0)
	h.Must(t, err)
	_, err = wal.Write(content)
	h.Must(t, err)
	m.Client.KillDaemon()
	_ = wal.Close() // it fails, as the mount is dead

	m.MountAgain()
	s.copyIn(m, "cp", snapshot)
	h.WantSQL(t, m.File, audit, auditResult(1500))
}

func TestKilledWritersCommitsOutlastItsJournal(t *testing.T) {
	scripts := map[string]string{
		"delete":   `rm "$1"`,
		"move":     `mv "$1" "$1.old"`,
		"move-out": `mv "$1" "$2"`,
	}
	eachVariant(t, deleteAndWAL, [][]string{{"delete", "move", "move-out"}}, func(s fixture, choices []string) {
		m := s.database()
		s.killWriterMidTransaction(m.File, "2")
		h.Sh(s.T, scripts[choices[0]], m.File+s.journalSuffix(), h.TempDir(s.T))
		h.WantSQL(s.T, m.File, audit, auditResult(600))
		s.wantHistory(m, 300, 600)
	})
}

func TestCopiedJournalOutlastsTheDaemon(t *testing.T) {
	eachVariant(t, deleteAndWAL, [][]string{copyTools, {"closed", "killed"}}, func(s fixture, choices []string) {
		m := s.database()
		if choices[1] == "killed" {
			s.killWriterMidTransaction(m.File, "2")
		}
		snapshot := s.plainDatabase(4)
		s.killWriterMidTransaction(snapshot, "5")
		s.copyIn(m, choices[0], snapshot+s.journalSuffix())
		m.Crash()
		s.copyIn(m, choices[0], snapshot)
		h.WantSQL(s.T, m.File, audit, auditResult(1500))
		s.wantHistory(m, 300, 600, 1500)
	})
}
