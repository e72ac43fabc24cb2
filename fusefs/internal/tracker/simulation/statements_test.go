package simulation

import "fmt"

const createTable = "create table if not exists t(id integer primary key, n, pad)"

// maxRows bounds the table, so that no run grows slow.
const maxRows = 30

// drawChange returns a statement that writes.
func (w *world) drawChange() string {
	first := 1 + w.rand.IntN(maxRows)
	last := min(maxRows, first+pick(w, 0, 0, 2, 8, maxRows))
	unit := min(w.pageSize, 2048)
	pad := pick(w, 10, unit/8, unit/3, unit/3, unit+100)
	if pad > unit {
		last = min(last, first+4)
	}
	switch w.rand.IntN(12) {
	case 0, 1, 2, 3, 4:
		return fmt.Sprintf("insert or replace into t select value, %d, randomblob(%d) from generate_series(%d, %d)",
			w.rand.IntN(1000), pad, first, last)
	case 5, 6, 7:
		return fmt.Sprintf("update t set n = n + 1 where id between %d and %d", first, last)
	case 8, 9:
		return fmt.Sprintf("delete from t where id between %d and %d", first, last)
	case 10:
		return pick(w, "create index if not exists i on t(n)", "drop index if exists i", "pragma incremental_vacuum")
	default:
		return fmt.Sprintf(pick(w, "create table if not exists u%d as select id, n from t", "drop table if exists u%d"), w.rand.IntN(3))
	}
}

func (w *world) drawPageSize() int {
	if w.chance(60) {
		return pick(w, 16384, 65536)
	}
	return pick(w, 512, 512, 1024, 1024, 2048, 4096, 4096, 8192)
}

// drawLayout returns pragmas that take effect for a new database, and at a VACUUM.
func (w *world) drawLayout() (pageSize, autoVacuum string) {
	return fmt.Sprintf("pragma page_size=%d", w.pageSize), "pragma auto_vacuum=" + pick(w, "none", "none", "full", "incremental")
}

func (w *world) drawWALCheckpoint() string {
	return "pragma wal_checkpoint(" + pick(w, "passive", "passive", "full", "restart", "truncate") + ")"
}
