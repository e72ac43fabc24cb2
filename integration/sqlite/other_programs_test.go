package sqlite

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

// The file is opened and written the way SQLite does it, but the database within it
// does not change.
func TestBytesAfterTheLastPageReplicate(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		content := h.ReadFile(s.T, m.File)
		trailer := bytes.Repeat([]byte("a trailer, 16 B."), h.Page/16)
		h.Sh(s.T, `printf %s "$3" | dd bs=4096 iflag=fullblock seek="$2" conv=notrunc,fsync status=none 1<> "$1"`,
			m.File, strconv.Itoa(len(content)/h.Page), string(trailer))
		m.WantEverywhere(append(content, trailer...))
	})
}

func TestRewriteInPlaceVoidsAKilledWritersWAL(t *testing.T) {
	scripts := map[string]string{
		"dd":         `dd if="$1" of="$2" conv=notrunc status=none`,
		"read-write": `cat "$1" 1<> "$2"`,
		"rsync":      `rsync -I --inplace --no-whole-file "$1" "$2"`,
	}
	eachVariant(t, walOnly, [][]string{{"dd", "read-write", "rsync"}}, func(s fixture, choices []string) {
		m := s.database()
		s.killWriterMidTransaction(m.File, "2")
		backup := s.plainDatabase(7)
		h.Sh(s.T, scripts[choices[0]], backup, m.File)
		h.WantSQL(s.T, m.File, audit, auditResult(2100))
		s.wantHistory(m, 300, 600, 2100)
	})
}

func TestDeletingAFileThatWasHeldBackPublishesNothing(t *testing.T) {
	eachVariant(t, deleteAndWAL, nil, func(s fixture, _ []string) {
		m := s.database()
		snapshot := s.plainDatabase(4)
		s.killWriterMidTransaction(snapshot, "5")
		s.copyIn(m, "cp", snapshot+s.journalSuffix())
		s.copyIn(m, "cp", snapshot)
		awaitHeldBack(m)
		h.Sh(s.T, `rm "$1"*`, m.File)
		m.Remount()
		s.wantHistory(m, 300)
		h.WantSQL(s.T, m.File, audit, auditResult(300))
	})
}

func TestOpeningALiveJournalDoesNotDisturbItsWriter(t *testing.T) {
	eachVariant(t, rollbackModes, nil, func(s fixture, _ []string) {
		m := s.database()
		db := s.connect(m, spill)
		h.Sh(s.T, `: <> "$1"`, m.File+"-journal")
		db.Exec("commit")
		s.wantHistory(m, 300, 600)
	})
}

func TestWALOfALiveConnectionStaysAfterAWALCheckpoint(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		db := s.connect(m, "update t set n = 2", "pragma wal_checkpoint(truncate)")
		if err := os.Remove(m.File + "-wal"); !errors.Is(err, syscall.EBUSY) {
			s.Errorf("deleting the WAL: got %v, want EBUSY", err)
		}
		db.Exec("update t set n = 3")
		s.wantHistory(m, 300, 600, 900)
	})
}

// The super-journal exists, but the daemon cannot see it.
func TestSuperJournalInAnotherMountNamespace(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		private := h.TempDir(s.T)
		const script = `mount -t tmpfs tmpfs "$0" && exec sqlite3 -batch -init /dev/null "$0/main"`
		db := &h.SQLite{Process: h.Start(s.T, exec.Command("unshare", "--mount", "sh", "-c", script, private))}
		db.Exec("create table mine(x); attach '" + m.File + "' as two")
		db.Exec("begin; insert into mine values(1); update two.t set n = 2")
		s.dieAtCall(db, "unlink", "1", "commit")
		s.wantHistory(m, 300)
	})
}

// The kernel puts the bytes into its page cache before it sends the WRITE request.
func TestRefusedWriteIsNotReadBack(t *testing.T) {
	eachVariant(t, deleteAndWAL, [][]string{{"4096", "65536", "10000"}}, func(s fixture, choices []string) {
		m := s.database()
		db := s.connect(m, "update t set n = 2 where id = 300", spill)
		before := h.ReadFile(s.T, m.File)
		refused := h.Run(s.T, exec.Command("dd", "if="+s.plainDatabase(7), "of="+m.File, "bs="+choices[0], "conv=notrunc"))
		h.Mentions(s.T, refused.Stderr, "busy")
		h.Must(s.T, h.Diff(h.ReadFile(s.T, m.File), before))
		db.Exec("commit")
		s.wantHistory(m, 300, 301, 601)
	})
}

// On a new mount the kernel has not looked up the database yet, and it cannot do so
// during the unlink.
func TestOpenWALIsDeletedOnANewMount(t *testing.T) {
	eachVariant(t, walOnly, nil, func(s fixture, _ []string) {
		m := s.database()
		m.Remount()
		h.Sh(s.T, `exec 3<> "$1"; rm "$1"`, m.File+"-wal")
		h.WantSQL(s.T, m.File, audit, auditResult(300))
	})
}

func TestFileThatAPullHasReplacedIsNoLongerADatabase(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		other := m.OnNewClient(s.flags()...)
		content := h.Random(1, 5*h.Page)
		h.WriteFile(s.T, other.File, content)
		other.Push()
		m.Pull()
		h.Sh(s.T, `dd if=/dev/null of="$1" bs=4096 seek=8 status=none`, m.File)
		m.WantEverywhere(append(content, make([]byte, 3*h.Page)...))
	})
}
