package sqlite

import (
	"os"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// commitOnTornFile leaves half a transaction in the file, and then commits and syncs
// another on top of it.
func (s fixture) commitOnTornFile(m *h.Mount) {
	s.Helper()
	bound := s.bind(m)
	fixture{s.T, "delete", s.passthrough}.killWriterMidTransaction(bound, "2")
	awaitHeldBack(m)
	h.Exec(s.T, "umount", bound)
	h.SQL(s.T, m.File, s.pragma(), "pragma synchronous = full", "create table later as select 'kept' as x")
}

func TestTransactionOnATornFileIsKeptButNotPublished(t *testing.T) {
	eachVariant(t, deleteAndWAL, nil, func(s fixture, _ []string) {
		m := fixture{s.T, "delete", s.passthrough}.database()
		s.commitOnTornFile(m)
		m.Crash()
		h.WantSQL(s.T, m.File, "select x from later", "kept")
		h.Mentions(s.T, m.Fails(1, "push"), "half a transaction")
		h.WantSQL(s.T, s.exportRemote(m), audit, auditResult(600))

		m.Do("unmount")
		m.Client.StopDaemon()
		if status := m.Status(); status.State != "ahead" || !status.Warns("held back") {
			s.Errorf("with no mount: %+v", status)
		}
		m.Fails(1, "push")
	})
}

func TestDamagedDraftIsNamed(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		s.commitOnTornFile(m)
		m.Do("unmount")
		var draft string
		for path := range h.Files(m.Client.DataDir) {
			if strings.HasSuffix(path, "/draft") {
				draft = path
			}
		}
		h.WriteAt(s.T, draft, 2000, []byte("damage"))
		h.Mentions(s.T, m.Fails(1, "mount", m.Path), "damaged", draft)
		h.Must(s.T, os.Remove(draft))
		m.MountAgain()
		h.WantSQL(s.T, m.File, audit, auditResult(600))
	})
}

func TestResetSavesWhatWasHeldBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		s.commitOnTornFile(m)
		m.Client.Run("push", m.Volume)
		other := m.OnNewClient()
		h.SQL(s.T, other.File, "update t set n = 3")
		other.Push()
		h.Mentions(s.T, m.Fails(1, "pull", "--timeout", "200ms"), "held back")

		fork := m.Do("resolve", "--reset")
		h.WantSQL(s.T, m.File, audit, auditResult(900))
		h.Equal(s.T, "warnings", len(m.AwaitState("synced").Warnings), 0)
		h.WantSQL(s.T, m.Client.Mount(fork), "select x from later", "kept")
	})
}

func TestPullOfAnEmptyFileWaitsForConnections(t *testing.T) {
	eachVariant(t, deleteAndWAL, nil, func(s fixture, _ []string) {
		m := s.database()
		other, follower := s.follow(m)
		h.WriteFile(s.T, m.File, nil)
		m.Push()
		other.Fails(1, "pull", "--timeout", "200ms")
		wantIntact(follower, sum, "300")
		follower.Close()
		other.Pull()
		h.WantFile(s.T, other.File, nil)
	})
}

// With an exclusive lock, only a connection's first commit writes the header.
func TestExclusiveConnectionCommitsAfterAPull(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		other, db := s.follow(m)
		h.SQL(s.T, m.File, "update t set n = 2")
		m.Push()
		other.Pull()
		db.Exec("pragma locking_mode = exclusive; pragma journal_mode = memory; update t set n = 3")
		db.Exec("pragma journal_mode = delete; update t set n = 4")
		s.wantOnNewClient(other, sum, "1200")
	})
}

func TestCommandOnAMountFailsWhileChangesAreHeldBack(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s fixture, _ []string) {
		m := s.database()
		s.commitOnTornFile(m)
		m.Do("unmount")
		h.Mentions(s.T, m.Fails(1, "mount", m.Path, "--", "true"), "held back")
	})
}
