package sqlite

import (
	"fmt"
	"testing"

	h "graft/integration/harness"
)

// VACUUM cuts the file after its last sync.
func TestHandOverAfterAVacuum(t *testing.T) {
	eachVariant(t, []string{"delete", "wal", "memory", "off"}, nil, func(s setting, _ []string) {
		m := s.database("--sync", "off")
		db := s.connect(m, "delete from t where id > 10", "vacuum")
		m.Push()
		s.commitElsewhere(m)
		m.Pull()
		wantSound(db, sum, "11")
		db.Close()
		s.wantPushed(m, 11)
	})
}

// A rollback leaves what it spilled on free pages, and writes back a header that was shown other than it is stored.
func TestHandOverAfterARollback(t *testing.T) {
	lists := [][]string{{"pull", "restore"}}
	eachVariant(t, []string{"delete", "persist", "wal"}, lists, func(s setting, words []string) {
		first := s.database("--sync", "off")
		full := first.Status().RemoteLSN
		db := s.connect(first, "delete from t where id > 200")
		first.Push()
		second, idler := s.follow(first, "--sync", "off")
		total := 200
		if words[0] == "restore" {
			first.Do("restore", "--at", fmt.Sprint(full))
			second.Pull()
			total = 300
		}
		h.Equal(s.T, "commits for a rollback", second.Commits(func() {
			idler.Exec("pragma cache_size = 2; begin;" + grow + ";" + grow + "; rollback")
		}), 0)

		db.Exec("update t set n = n + 1 where id = 1")
		first.Push()
		second.Push()
		second.Pull()
		wantSound(idler, sum, fmt.Sprint(total+1))
		s.wantPushed(second, total+1)
	})
}
