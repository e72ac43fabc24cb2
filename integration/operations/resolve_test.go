package operations_test

import (
	"strings"
	"testing"

	h "graft/integration/harness"
)

func TestOnlyCopyOutlastsARestartAndAFullCache(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	m := h.NewMount(t, remote)
	content := h.Random(1, 12*h.MiB)
	c := m.Client
	c.OK("create", "other")
	h.Sh(t, `cp -a "$1" "$1.backup"`, remote.Objects)
	h.WriteFile(t, m.File, content)
	m.Push()
	m.Do("unmount")
	c.StopDaemon()
	h.Sh(t, `rm -r "$1" && mv "$1.backup" "$1"`, remote.Objects)
	m.MountAgain()
	m.AwaitState("rejected")
	h.Mentions(t, c.Run("unmount", "v").Stderr, "only copy")

	h.WriteNoise(t, c.Mount("other", "--cache-size", "1MiB"), 2, 24*h.MiB)
	c.OK("push", "other")
	c.Await("other", "evicted", func(s h.Status) bool { return s.CachedBytes < 12*h.MiB })
	h.Equal(t, "state", m.Status().State, "rejected")
	h.Mentions(t, m.Fails(1, "push"), "--fork")
	h.Mentions(t, c.Fails(1, "status", "--check"), "v: rejected")

	m.Do("resolve", "--fork", "saved")
	h.WantFile(t, remote.Mount(t, "saved"), content)
	h.Equal(t, "state", c.Status("saved").State, "synced")
}

func TestRejectionEndsWhenTheRemoteHasTheVolumeAgain(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.WriteFile(t, m.File, []byte("kept"))
	m.Do("unmount")
	m.Client.StopDaemon()
	h.Sh(t, `mv "$1" "$1.away" && mkdir "$1"`, m.Remote.Objects)
	m.MountAgain()
	m.AwaitState("rejected")
	m.Client.StopDaemon()
	h.Sh(t, `rm -r "$1" && mv "$1.away" "$1"`, m.Remote.Objects)
	h.Equal(t, "state", m.Status().State, "rejected")
	m.Push()
	h.Equal(t, "state", m.Status().State, "synced")
}

// conflict returns a mount whose write has lost to another client's, and the error
// that `graft push` printed.
func conflict(t *testing.T, base, theirs, ours func(file string)) (*h.Mount, string) {
	m := h.NewMount(t, h.DirRemote(t), "--sync", "off")
	base(m.File)
	m.Push()
	other := m.OnNewClient()
	theirs(other.File)
	other.Push()
	ours(m.File)
	return m, m.Fails(3, "push")
}

func TestResolveNeedsNoMountAndOffersWhatCanWork(t *testing.T) {
	t.Parallel()
	write := func(page int64, text string) func(string) {
		return func(file string) { h.WriteAt(t, file, page*h.Page, []byte(text)) }
	}
	sql := func(statements string) func(string) { return func(file string) { h.SQL(t, file, statements) } }
	offersMerge := func(m *h.Mount, said string, want bool) {
		t.Helper()
		h.Equal(t, "--merge in "+said, strings.Contains(said, "--merge"), want)
		h.Equal(t, "--merge in status", strings.Contains(m.Do("status"), "--merge"), want)
		m.Fails(3, "status", "--check")
	}

	m, said := conflict(t, write(2, "base"), write(0, "theirs"), write(1, "ours"))
	offersMerge(m, said, true)
	m.Do("unmount")
	m.Do("resolve", "--merge")
	h.Mentions(t, m.Do("export", "-"), "theirs", "ours", "base")

	m, said = conflict(t, write(2, "base"), write(1, "theirs"), write(1, "ours"))
	offersMerge(m, said, false)

	// In WAL mode, these change different pages.
	m, said = conflict(t, sql("pragma journal_mode = wal; create table a(x); create table b(x)"), sql("insert into a values(1)"), sql("insert into b values(1)"))
	offersMerge(m, said, false)
	h.OpenSQLite(t, m.File, "insert into b values(2)")
	m.Client.KillDaemon()
	m.Fails(1, "resolve", "--merge")
	reset := m.Client.Run("resolve", "v", "--reset")
	h.Equal(t, reset.String(), reset.Code, 0)
	_, name, _ := strings.Cut(reset.Stderr, "`graft mount ")
	name, _, _ = strings.Cut(name, " ")
	h.Mentions(t, name, "v-reset-20")
	const both = "select (select count(*) from a), (select count(*) from b)"
	h.WantSQL(t, m.Remote.Mount(t, name), both, "0|2")
	m.MountAgain()
	h.WantSQL(t, m.File, both, "1|0")
	h.CheckSQLite(t, m.File)
}
