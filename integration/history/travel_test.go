package history

import (
	"fmt"
	"testing"
	"time"

	h "graft/integration/harness"
)

func TestRestoreADroppedTable(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		const count = "select count(*) from orders"
		m := h.NewMount(t, remote)
		db := h.OpenSQLite(t, m.File, "pragma journal_mode = wal", "pragma secure_delete = on",
			"create table orders as select value, randomblob(2000) from generate_series(1, 1000)")
		m.Push()
		before := time.Now().Format(time.RFC3339Nano)
		time.Sleep(10 * time.Millisecond)
		follower := h.OpenSQLite(t, m.OnNewClient("--poll", "20ms").File, count)
		db.Exec("drop table orders")
		follower.Await("select count(*) from sqlite_schema", "0")

		past := h.TempDir(t)
		h.WantSQL(t, m.Client.MountAt(m.Volume, past, "--at", before), count, "1000")
		db.Want("select count(*) from sqlite_schema", "0")
		m.Client.OK("unmount", past)

		stored := h.DiskUsage(remote.Objects + "/segments")
		m.Do("restore", "--at", before)
		h.Equal(t, "bytes of segments after the restore", h.DiskUsage(remote.Objects+"/segments"), stored)
		db.Want(count, "1000")
		follower.Await("select count(*) from sqlite_schema", "1")
		follower.Want(count, "1000")

		db.Exec("insert into orders values(0, '')")
		follower.Await(count, "1001")
		follower.Want("pragma integrity_check", "ok")
		m.Do("verify")
	})
}

// version returns the content of commit n of a volume made by [versions].
func version(n int) []byte { return h.Random(uint64(n), (n%3+1)*h.Page+n) }

// versions returns a volume with that many remote commits.
func versions(t *testing.T, remote *h.Remote, n int) *h.Mount {
	t.Helper()
	m := h.NewMount(t, remote, "--sync", "off")
	for lsn := 1; lsn <= n; lsn++ {
		h.WriteFile(t, m.File, version(lsn))
		m.Push()
	}
	return m
}

func TestLogAndPointsInHistory(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := versions(t, remote, 3)
		h.WriteAt(t, m.File, 0, []byte("unpushed"))
		log := m.Client.Log(m.Volume)
		h.Equal(t, "commits, with this client's pushed first", len(log), 4)
		h.Equal(t, "pages of the last commit", log[0].ChangedPages, 1)
		h.Equal(t, "commits under --limit", len(h.JSON[h.Commit](m.Client, "log", m.Volume, "--limit", "2")), 2)
		for i, commit := range log[1:] {
			want := version(3 - i)
			if commit.LSN != int64(3-i) || commit.SizeBytes != int64(len(want)) || commit.Client != log[0].Client || commit.Client == "" {
				t.Errorf("entry %d of the log: %+v", i+1, commit)
			}
			h.WantFile(t, m.Client.Mount(m.Volume, "--at", fmt.Sprint(commit.LSN)), want)
		}
		h.WantFile(t, m.Client.Mount(m.Volume, "--at", "0s ago"), h.ReadFile(t, m.File))
		for _, point := range []string{"5", "10m ago"} {
			path := h.TempDir(t)
			m.Fails(1, "mount", path, "--at", point)
			h.Equal(t, "mounted", h.Mounted(path), false)
		}
	})
}

func TestMountOfThePastIsFixedAndHasNoSideFiles(t *testing.T) {
	t.Parallel()
	m := versions(t, h.DirRemote(t), 1)
	h.WriteFile(t, m.File+".wal", []byte("a transaction"))
	dir := h.TempDir(t)
	past := m.Client.MountAt(m.Volume, dir, "--at", "1")
	h.Equal(t, "names", h.Exec(t, "ls", "-A", dir), "data")
	if err := h.TryWriteAt(t, past, 0, []byte("x")); err == nil {
		t.Error("the past took a write")
	}
	h.WriteFile(t, m.File, version(2))
	m.Push()
	h.WantFile(t, past, version(1))
}

func TestForkCostsNoPageAndOutlivesItsParent(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		size := h.Scale[int64](16*h.MiB, h.GiB)
		production := h.NewMount(t, remote)
		h.WriteNoise(t, production.File, 1, size)
		production.Do("unmount", "--timeout", "10m")

		job := h.NewClient(t, remote)
		stored := h.DiskUsage(remote.Objects)
		job.OK("fork", production.Volume, "child")
		id := job.OK("fork", "child", "grandchild")
		if grown := h.DiskUsage(remote.Objects) - stored; grown > size/100 {
			t.Errorf("two forks added %d bytes to the remote", grown)
		}
		h.Equal(t, "the fork's size", job.NewMount(remote, id, h.TempDir(t)).Status().SizeBytes, size)

		for _, step := range [][2]string{{production.Volume, "child"}, {"child", "grandchild"}} {
			job.OK("delete", step[0], "--yes")
			job.OK("gc", "--grace", "0s")
			job.Fails(1, "fork", step[0])
			reader := h.NewClient(t, remote)
			h.WantNoise(t, reader.Mount(step[1]), 1, size)
			reader.OK("unmount", step[1])
		}
		job.OK("verify", "grandchild")
	})
}

func TestForkMovesNoSegment(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	m := versions(t, remote, 3)
	touched := segmentRequests(proxy)
	job := h.NewClient(t, remote)
	job.OK("fork", m.Volume, "old", "--at", "2")
	job.OK("restore", m.Volume, "--at", "1")
	h.Equal(t, "requests for segments", touched.Load(), 0)
	h.WantFile(t, job.Mount("old"), version(2))
	h.WantFile(t, job.Mount(m.Volume), version(1))
	if touched.Load() == 0 {
		t.Error("the count misses reads")
	}
}

func TestJobForksWritesAndDeletes(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		production := h.NewMount(t, remote)
		h.SQL(t, production.File, "create table t as select randomblob(1000) from generate_series(1, 1000)")
		production.Push()
		stored := h.DiskUsage(remote.Objects + "/segments")

		job := h.NewClient(t, remote)
		job.OK("fork", production.Volume, "scratch")
		job.OK("mount", "scratch", h.TempDir(t), "--", "sh", "-c", `sqlite3 "$GRAFT_FILE" 'insert into t select * from t'`)
		h.WantSQL(t, remote.Mount(t, "scratch", "--sync", "off"), "select count(*) from t", "2000")
		job.Fails(2, "delete", "scratch")
		job.OK("delete", "scratch", "--yes")
		job.OK("gc", "--grace", "0s")

		h.Equal(t, "bytes of segments", h.DiskUsage(remote.Objects+"/segments"), stored)
		h.Equal(t, "volumes", len(h.JSON[h.Status](job, "list")), 1)
		h.WantSQL(t, production.FileOnNewClient(), "select count(*) from t; pragma integrity_check", "1000\nok")
		job.OK("fork", production.Volume, "scratch")
	})
}
