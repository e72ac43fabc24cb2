package files

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

// publish replaces the volume's content from the writer's client.
func publish(t *testing.T, writer *h.Mount, content string) {
	t.Helper()
	h.WriteFile(t, writer.File, []byte(content))
	writer.Push()
}

// wantBlocked checks that a pull cannot apply, and that status gives the reason.
func wantBlocked(t *testing.T, m *h.Mount, reason, content string) {
	t.Helper()
	if r := m.Client.Run("pull", m.Volume, "--timeout", "300ms"); r.Code == 0 {
		t.Fatalf("the pull was not blocked: %v", r)
	}
	m.Client.Await(m.Volume, "warning of "+reason, func(s h.Status) bool { return s.Warns(reason) })
	h.WantFile(t, m.File, []byte(content))
}

func TestHandleHoldsTheSnapshot(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		publish(t, m, "old")
		writer := m.OnNewClient()
		reader := h.HoldOpen(t, m.File)
		publish(t, writer, "new and longer")
		wantBlocked(t, m, fmt.Sprint(reader.PID()), "old")
		h.Equal(t, "state", m.Status().State, "behind")
		reader.Close()
		h.AwaitFile(t, m.File, []byte("new and longer"))
		h.Equal(t, "warnings", len(m.AwaitState("synced").Warnings), 0)
	})
}

func TestMappingHoldsTheSnapshot(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t))
	publish(t, m, "old")
	f := open(t, m.File, unix.O_RDONLY)
	mapping := f.mmap(3, unix.PROT_READ)
	f.close()
	publish(t, m.OnNewClient(), "new")
	wantBlocked(t, m, fmt.Sprint(os.Getpid()), "old")
	h.Equal(t, "mapped bytes", string(mapping), "old")
	h.Must(t, unix.Munmap(mapping))
	h.AwaitFile(t, m.File, []byte("new"))
}

func TestSideFileHandleHoldsTheSnapshot(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	publish(t, m, "old")
	h.WriteFile(t, m.SideFile("data-lock"), []byte("lock"))
	holder := h.HoldOpen(t, m.SideFile("data-lock"))
	publish(t, m.OnNewClient(), "new")
	wantBlocked(t, m, fmt.Sprint(holder.PID()), "old")
	holder.Close()
	h.AwaitFile(t, m.File, []byte("new"))
}

func TestJournalHoldsTheSnapshot(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		suffix string
		mount  func(h.T, *h.Remote, ...string) *h.Mount
		header string
	}{
		{".wal", h.NewMount, "a transaction"},
		{"-journal", h.NewFileMount, "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"},
		{"-wal", h.NewFileMount, "\x37\x7f\x06\x82\x00\x2d\xe2\x18"},
	} {
		t.Run(test.suffix, func(t *testing.T) {
			t.Parallel()
			m := test.mount(t, h.DirRemote(t))
			publish(t, m, "old")
			journal := m.File + test.suffix
			h.WriteFile(t, journal, append([]byte(test.header), h.Random(1, 2*h.Page)...))
			publish(t, m.OnNewClient(), "new")
			wantBlocked(t, m, test.suffix, "old")
			m.Remount()
			wantBlocked(t, m, test.suffix, "old")

			h.Must(t, os.Remove(journal))
			h.AwaitFile(t, m.File, []byte("new"))
		})
	}
}

func TestAppendAfterAPull(t *testing.T) {
	eachMount(t, func(t *testing.T, m *h.Mount) {
		other := m.OnNewClient("--sync", "off")
		var want []byte
		for i := range 6 {
			turn := []*h.Mount{m, other}[i%2]
			turn.Pull()
			// Nothing may touch the file first: a stat would refresh a stale length, and hide the bug.
			f := open(t, turn.File, unix.O_WRONLY|unix.O_APPEND)
			line := fmt.Appendln(nil, "line", i)
			_, err := unix.Write(f.fd, line)
			h.Must(t, err)
			want = append(want, line...)
			h.Equal(t, "length", f.stat().Size, int64(len(want)))
			f.close()
			turn.Push()
		}
		other.WantEverywhere(want)
	}, "--sync", "off")
}

// The kernel ignores an invalidation that arrives before it has the inode, which
// happens if a pull applies during the first lookup. So it must not cache the length
// that the lookup returns.
func TestTheLengthIsAskedForAgainAfterALookup(t *testing.T) {
	m := h.NewMount(t, h.DirRemote(t))
	open(t, m.File, unix.O_PATH).close()
	pid := m.Client.DaemonPID()
	h.Must(t, unix.Kill(pid, unix.SIGSTOP))
	stat := h.Start(t, exec.Command("test", "-f", m.File))
	time.Sleep(300 * time.Millisecond)
	answeredAlone := stat.Exited()
	h.Must(t, unix.Kill(pid, unix.SIGCONT))
	h.Equal(t, "the kernel answered without the daemon", answeredAlone, false)
	h.Equal(t, "exit code of test -f", stat.Wait(), 0)
}

func TestPullKeepsUnchangedPagesCached(t *testing.T) {
	t.Parallel()
	const pages = 500
	writer := h.NewMount(t, h.DirRemote(t))
	want := h.Random(1, pages*h.Page)
	publish(t, writer, string(want))
	m := writer.OnNewClient("--sync", "off")
	h.WantFile(t, m.File, want)
	h.Equal(t, "cached pages", h.CachedPages(t, m.File), pages)

	want = append(want, h.Random(2, h.Page)...)
	copy(want[100*h.Page:], "changed")
	h.WriteAt(t, writer.File, pages*h.Page, want[pages*h.Page:])
	h.WriteAt(t, writer.File, 100*h.Page, []byte("changed"))
	writer.Push()
	m.Pull()
	h.Equal(t, "cached pages after the pull", h.CachedPages(t, m.File), pages-1)
	h.WantFile(t, m.File, want)
}

func TestPullWaitsForMinLSN(t *testing.T) {
	t.Parallel()
	writer := h.NewMount(t, h.DirRemote(t))
	publish(t, writer, "one")
	m := writer.OnNewClient("--sync", "off")
	m.Fails(1, "pull", "--min-lsn", "2", "--timeout", "200ms")
	pull := h.Start(t, m.Client.Command("pull", m.Volume, "--min-lsn", "2"))
	publish(t, writer, "two")
	pull.Close()
	h.WantFile(t, m.File, []byte("two"))
}

func TestSyncModes(t *testing.T) {
	t.Parallel()
	// longEnough is many times the poll and push intervals. A push or pull that has
	// not happened by then is switched off.
	const longEnough = 700 * time.Millisecond
	for mode, enabled := range map[string]struct{ push, pull bool }{
		"both": {true, true}, "push": {true, false}, "pull": {false, true}, "off": {false, false},
	} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			m := h.NewMount(t, h.DirRemote(t), "--sync", mode, "--poll", "20ms", "--push-interval", "20ms")
			other := m.OnNewClient("--poll", "20ms")

			h.WriteFile(t, m.File, []byte("ours"))
			if !enabled.push {
				time.Sleep(longEnough)
				if s := m.Status(); s.State != "ahead" || s.UnpushedCommits != 1 || s.RemoteLSN != 0 {
					t.Fatalf("want one unpushed commit: %+v", s)
				}
				m.Push()
			}
			h.AwaitFile(t, other.File, []byte("ours"))

			publish(t, other, "theirs")
			if !enabled.pull {
				time.Sleep(longEnough)
				h.WantFile(t, m.File, []byte("ours"))
				m.Pull()
			}
			h.AwaitFile(t, m.File, []byte("theirs"))
			h.Equal(t, "remote LSN", m.AwaitState("synced").RemoteLSN, 2)
		})
	}
}

func TestPushIntervalSquashes(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--push-interval", "1h")
	h.WriteFile(t, m.File, []byte("at once"))
	m.Client.Await(m.Volume, "pushed", func(s h.Status) bool { return s.RemoteLSN == 1 })
	for i := range 5 {
		h.WriteAt(t, m.File, int64(i)*h.Page, []byte("later"))
	}
	h.Equal(t, "unpushed commits", m.Status().UnpushedCommits, 5)
	m.Push()
	h.Equal(t, "remote LSN", m.Status().RemoteLSN, 2)
}
