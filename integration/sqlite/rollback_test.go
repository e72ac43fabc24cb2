package sqlite

import (
	"os"
	"testing"

	h "graft/integration/harness"
)

func TestRollbackAcrossDatabasesMakesNoCommit(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s setting, _ []string) {
		m := s.database()
		h.SQL(s.T, m.File, "delete from t where id > 200") // the transaction takes free pages, which no journal restores
		db := s.connect(m, "attach '"+s.plainDatabase(1)+"' as two", "begin",
			"insert into t select id + 1000, n, pad from t where id < 50", "update two.t set n = 2")
		h.Equal(s.T, "commits", m.Commits(func() {
			s.dieAtCall(db, "unlink", "1", "commit")
			h.WantSQL(s.T, m.File, audit, sound(200))
		}), 0)
	})
}

func TestRollbackNeedsNoRoomOnTheDisk(t *testing.T) {
	eachVariant(t, []string{"delete"}, nil, func(s setting, _ []string) {
		first := s.database()
		disk := h.SmallDisk(s.T, 100*h.MiB)
		c := h.NewClient(s.T, first.Remote)
		c.DataDir = disk + "/graft"
		m := c.Attach(first.Remote, first.Volume, h.TempDir(s.T), s.flags()...)
		db := s.connect(m, "insert into other select randomblob(900) from generate_series(1, 8000)",
			"pragma cache_size = 2; begin; update t set n = 2; update other set x = randomblob(900)")
		h.Sh(s.T, `fallocate -l "$(df -B1 --output=avail "$1" | tail -1 | tr -d ' ')" "$1/ballast"`, disk)
		s.wantRefused(db, "insert into other select randomblob(4000) from generate_series(1, 20000)")
		_, _ = db.Try("rollback") // SQLite may have done that by itself
		wantSound(db, sum, "300")
		h.Must(s.T, os.Remove(disk+"/ballast"))
		db.Exec("update t set n = 3")
		s.wantHistory(m, 300, 900)
	})
}
