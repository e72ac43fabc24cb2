package faults

import (
	"os/exec"
	"testing"
	"time"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// coldMount returns a mount on a client that has none of the volume's pages yet, and
// the volume's content.
func coldMount(t *testing.T, remote *h.Remote, flags ...string) (*h.Mount, []byte) {
	t.Helper()
	content := h.Random(1, 2*h.MiB)
	writer := h.NewMount(t, remote)
	h.WriteFile(t, writer.File, content)
	writer.Do("unmount")
	return writer.OnNewClient(flags...), content
}

func TestReadWaitsOutAShortOutage(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m, content := coldMount(t, remote)
		remote.Stop()
		out := h.TempDir(t) + "/out"
		reader := h.Start(t, exec.Command("cp", m.File, out))
		m.AwaitState("offline")
		remote.Restart()
		reader.Close()
		h.WantFile(t, out, content)
	})
}

func TestLongOutageIsEREMOTEIOUntilItEnds(t *testing.T) {
	t.Parallel()
	m, content := coldMount(t, h.ServerRemote(t))
	durable := h.NewClient(t, m.Remote).NewMount(m.Remote, "durable", h.TempDir(t), "--create", "--durability", "remote")
	m.Remote.Stop()
	content = change(t, m, content, 100, 'w')

	// A dropped connection gives io.EOF, which must not be mistaken for the end of the file.
	bucket, proxy := h.ProxiedS3Remote(t)
	hungUp, _ := coldMount(t, bucket)
	proxy.SetRule(s3test.Times(-1, "GET", "segments/", s3test.Drop))

	// SQLite would report EIO as a corrupt database.
	writer := h.NewMount(t, h.DirRemote(t))
	h.SQL(t, writer.File, "create table t as select randomblob(1000) from generate_series(1, 2000)")
	db := h.OpenSQLite(t, writer.FileOnNewClient(), "select count(*) from sqlite_schema")
	writer.Remote.Stop()
	db.Send("select rowid from t where rowid = 1500;")

	readers := []*h.Process{
		h.Start(t, exec.Command("dd", "if="+m.File, "of=/dev/null", "bs=4096", "count=1")),
		h.Start(t, exec.Command("dd", "if="+hungUp.File, "of=/dev/null", "bs=4096", "count=1", "iflag=direct")),
	}
	wantFailure(t, h.TryWriteAt(t, durable.File, 0, []byte("unknown outcome")), "Remote I/O error")
	for _, reader := range readers {
		h.Equal(t, "a reader's exit", reader.Wait(), 1)
		h.Mentions(t, reader.Output(), "Remote I/O error", "0+0 records in")
	}
	db.Expect("disk I/O error")
	time.Sleep(h.Scale(0, 3*time.Minute))

	m.Remote.Restart()
	h.WantFile(t, m.File, content)
	m.AwaitState("synced")
	h.WantFile(t, m.OnNewClient().File, content)
	h.WriteAt(t, durable.File, 0, []byte("  known"))
	h.WantFile(t, durable.OnNewClient().File, []byte("  known outcome"))
}

func TestStalledDownloadIsRetried(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	m, content := coldMount(t, remote)
	proxy.SetRule(s3test.Times(1, "GET", "segments/", s3test.StallBody))
	h.WantFile(t, m.File, content)
	h.Equal(t, "stalls", proxy.Counts().Faults, 1)
}
