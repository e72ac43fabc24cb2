package sqlite

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func leakReadTransaction(s fixture, m *h.Mount) *h.SQLite {
	s.Helper()
	return h.OpenSQLite(s.T, m.File, "begin", "select count(*) from sqlite_schema")
}

func pidInWarning(p *h.Process) string { return fmt.Sprintf("(pid %d)", p.PID()) }

func TestStatusNamesTheLeakedReader(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		other, bystander := s.follow(m)
		leaks := []*h.SQLite{leakReadTransaction(s, other), leakReadTransaction(s, other)}
		for i, reader := range leaks {
			h.SQL(s.T, m.File, fmt.Sprint("update t set n = ", 2+i))
			m.Push()
			status := other.Client.Await("v", "held by the reader", func(status h.Status) bool { return status.Warns(pidInWarning(reader.Process)) })
			if status.Warns(pidInWarning(bystander.Process)) {
				s.Errorf("a connection without a lock is named: %q", status.Warnings)
			}
			bystander.Want(sum, "300")
			reader.Exec("rollback")
		}
		bystander.Await(sum, "900")
	})
}

// Each attempt to apply the pull opens the database. Only an attempt that also locks
// it can stall a reader.
func TestMostTriesOfAHeldPullTakeNoLock(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.database()
		other := m.OnNewClient(s.flags("--sync", "off")...)
		leakReadTransaction(s, other)
		h.SQL(s.T, m.File, "update t set n = 2")
		m.Push()
		var helper string
		h.Eventually(s.T, func() error {
			other.Fails(1, "pull", "--timeout", "200ms")
			helper = h.Sh(s.T, `cat /proc/$1/task/*/children`, fmt.Sprint(other.Client.DaemonPID()))
			if helper == "" {
				return fmt.Errorf("no helper has tried to lock %s", other.File)
			}
			return nil
		})
		trace := h.Start(s.T, exec.Command("strace", "-f", "-p", helper, "-e", "trace=fcntl,openat"))
		trace.Expect("attached")
		h.Start(s.T, other.Client.Command("pull", "v", "--timeout", "10m"))
		const tries = 40
		for range tries {
			trace.Expect(`data", O_`)
		}
		// An attempt that takes the locks begins by unlocking SQLite's PENDING byte.
		if locked := strings.Count(trace.Output(), "F_OFD_SETLK, {l_type=F_UNLCK"); locked > tries/2 {
			s.Errorf("%d of %d tries took locks", locked, tries)
		}
	})
}

func TestPullAppliesAmongBusyReadersOnceALeakedTransactionEnds(t *testing.T) {
	eachJournalMode(t, deleteAndWAL, func(s fixture) {
		m := s.empty()
		h.CreateBank(s.T, m.File, s.pragma())
		m.Push()
		other := m.OnNewClient(s.flags()...)
		leaked := leakReadTransaction(s, other)
		var readers []h.BankProcess
		for range 3 {
			reader := h.BankReader(s.T, other.File, "")
			reader.AwaitStep(0)
			readers = append(readers, reader)
		}
		writer := h.BankWriter(s.T, m.File, s.pragma(), 1)
		writer.Transfer(5)
		writer.Expect("done")
		other.Client.Await("v", "held by the leak alone", func(status h.Status) bool {
			return status.Warns("lock of sqlite3 " + pidInWarning(leaked.Process))
		})
		leaked.Exec("rollback")
		for _, reader := range readers {
			reader.AwaitStep(writer.Step())
		}
	})
}
