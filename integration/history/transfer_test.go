package history

import (
	"bytes"
	"os"
	"testing"

	h "graft/integration/harness"
)

func TestImportAndExport(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		c := h.NewClient(t, remote)
		source := h.TempDir(t) + "/source"
		out := h.TempDir(t)
		h.WriteFile(t, source, h.Random(1, 100*h.Page))
		h.WriteAt(t, source, 64*h.MiB+5, []byte("after a hole"))
		c.OK("import", "--create", "v", source)
		file := c.Mount("v", "--sync", "off")

		h.WriteAt(t, source, 7*h.Page, []byte("changed"))
		c.OK("import", "v", source)
		h.Equal(t, "pages of the second import", c.Log("v")[0].ChangedPages, 1)
		h.Exec(t, "cmp", source, file)

		c.OK("export", "v", out+"/copy")
		h.Exec(t, "cmp", source, out+"/copy")
		if used := h.DiskUsage(out); used > h.MiB {
			t.Errorf("the export takes %d bytes: its holes are filled", used)
		}
		c.Fails(1, "export", "v", out+"/copy", "--at", "1")
		h.Exec(t, "cmp", source, out+"/copy")
		c.OK("export", "v", out+"/copy", "--at", "1", "--force")
		h.Must(t, h.Diff(h.ReadAt(t, out+"/copy", 0, 100*h.Page), h.Random(1, 100*h.Page)))

		piped := c.Command("import", "v", "-")
		piped.Stdin = bytes.NewReader(version(1))
		h.Output(t, piped)
		h.Must(t, h.Diff([]byte(c.Run("export", "v", "-").Stdout), version(1)))
	})
}

func TestImportNeverTakesAStaleOrTornDatabase(t *testing.T) {
	t.Parallel()
	for suffix, unfinished := range map[string][]string{
		"-wal":     {"pragma journal_mode = wal", "update t set n = 2"},
		"-journal": {"update t set n = 2", "pragma cache_size = 2", "begin", "update t set n = 9"},
	} {
		c := h.NewClient(t, h.DirRemote(t))
		source := h.TempDir(t) + "/db"
		h.SQL(t, source, "create table t as select 1 as n, randomblob(900) from generate_series(1, 300)")
		h.OpenSQLite(t, source, unfinished...).Kill()
		if r := c.Run("import", "--create", "v", source); r.Code != 0 {
			h.Mentions(t, r.Stderr, suffix)
			h.Equal(t, "volumes after the refusal", len(h.JSON[h.Status](c, "list")), 0)
			h.CheckSQLite(t, source)
			c.OK("import", "--create", "v", source)
		}
		h.WantSQL(t, c.Mount("v"), "select sum(n) from t; pragma integrity_check", "600\nok")
	}
}

func TestFailedExportLeavesNoPartialFile(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.WriteNoise(t, m.File, 1, 4*h.MiB)
	m.Push()
	small := h.SmallDisk(t, h.MiB)
	h.Mentions(t, m.Fails(1, "export", small+"/out"), "space")
	h.Equal(t, "names", h.Exec(t, "ls", "-A", small), "")

	h.Must(t, os.WriteFile(small+"/out", []byte("precious"), 0o644))
	m.Fails(1, "export", small+"/out", "--force")
	h.WantFile(t, small+"/out", []byte("precious"))
}
