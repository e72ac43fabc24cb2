package sqlite

import (
	"fmt"
	"testing"

	h "graft/integration/harness"
)

// VACUUM truncates the file after its last sync.
func TestHandOverAfterAVacuum(t *testing.T) {
	eachVariant(t, []string{"delete", "wal", "memory", "off"}, nil, func(s fixture, _ []string) {
		m := s.database("--sync", "off")
		db := s.connect(m, "delete from t where id > 10", "vacuum")
		m.Push()
		s.commitElsewhere(m)
		m.Pull()
		wantIntact(db, sum, "11")
		db.Close()
		s.wantPushed(m, 11)
	})
}

// A rollback does not undo what it spilled onto free pages. It also writes back the
// header as the mount showed it, which differs from the stored header.
func TestHandOverAfterARollback(t *testing.T) {
	lists := [][]string{{"pull", "restore"}}
	eachVariant(t, []string{"delete", "persist", "wal"}, lists, func(s fixture, choices []string) {
		first := s.database("--sync", "off")
		full := first.Status().RemoteLSN
		db := s.connect(first, "delete from t where id > 200")
		first.Push()
		second, idle := s.follow(first, "--sync", "off")
		total := 200
		if choices[0] == "restore" {
			first.Do("restore", "--at", fmt.Sprint(full))
			second.Pull()
			total = 300
		}
		h.Equal(s.T, "commits for a rollback", second.Commits(func() {
			idle.Exec("pragma cache_size = 2; begin;" + grow + ";" + grow + "; rollback")
		}), 0)

		db.Exec("update t set n = n + 1 where id = 1")
		first.Push()
		second.Push()
		second.Pull()
		wantIntact(idle, sum, fmt.Sprint(total+1))
		s.wantPushed(second, total+1)
	})
}
