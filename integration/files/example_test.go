package files

import (
	"path/filepath"
	"testing"

	h "graft/integration/harness"
)

func TestLoadPushAndReadLazily(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		a := h.NewClient(t, remote)
		id := a.OK("create", "orders")
		x := filepath.Join(h.TempDir(t), "x")
		file := a.MountAt("orders", x)
		h.Equal(t, "the file's path", file, x+"/data")

		h.SQL(t, file,
			"create table orders(id integer primary key, note text, body blob)",
			"insert into orders select value, 'order ' || value, randomblob(980) from generate_series(1, 100000)",
			"update orders set note = 'paid ' || id where id % 1000 = 711")
		h.Mentions(t, a.OK("status"), "orders")
		a.OK("push", "orders")
		pushed := a.Status("orders")
		if pushed.Volume != id || pushed.State != "synced" || pushed.UnpushedCommits != 0 || pushed.SizeBytes < 100e6 {
			t.Fatalf("after the push of %s: %+v", id, pushed)
		}

		b := h.NewClient(t, remote)
		other := b.OK("--data-dir", b.DataDir, "mount", "orders", filepath.Join(h.TempDir(t), "y"))
		h.WantSQL(t, other, "select note from orders where id = 4711", "paid 4711")
		if s := b.Status("orders"); s.FetchedBytes == 0 || s.FetchedBytes*50 >= s.SizeBytes {
			t.Errorf("a point query fetched %d bytes of %d, want some and under 2%%", s.FetchedBytes, s.SizeBytes)
		}
		h.CheckSQLite(t, other)
		h.Exec(t, "cmp", file, other)
	})
}
