package faults

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

func mountWithSyncOff(t *testing.T, remote *h.Remote) *h.Mount {
	t.Helper()
	return h.NewMount(t, remote, "--sync", "off")
}

func TestResolveFork(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		c := newConflict(t, mountWithSyncOff(t, remote), 1, 1)
		m := c.loser
		m.Fails(1, "resolve", "--fork", m.Volume) // the name is taken
		m.Do("resolve", "--fork", "ours")
		m.Volume = "ours"
		if s := m.Status(); s.State != "synced" || s.File != m.File {
			t.Fatalf("after the fork: %+v", s)
		}
		ours := change(t, m, c.ours, 5, 'm')
		m.Crash()
		m.WantEverywhere(ours)
		c.winner.WantEverywhere(c.theirs)
	})
}

func TestResolveReset(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		c := newConflict(t, mountWithSyncOff(t, remote), 1, basePages+3)
		h.WantFile(t, c.loser.File, c.ours)
		saved := c.loser.Do("resolve", "--reset")
		h.WantFile(t, c.loser.File, c.theirs)
		h.WantFile(t, remote.Mount(t, saved), c.ours)
		next := change(t, c.loser, c.theirs, 7, 'n')
		c.loser.Push()
		h.AwaitFile(t, c.winner.File, next)
	})
}

func TestResolveMerge(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		c := newConflict(t, mountWithSyncOff(t, remote), 1, 2)
		h.WantFile(t, c.loser.File, c.ours)
		c.loser.Do("resolve", "--merge")
		merged := slices.Concat(c.theirs[:2*h.Page], c.ours[2*h.Page:])
		c.loser.WantEverywhere(merged)
		h.AwaitFile(t, c.winner.File, merged)
	})
}

func TestMergeRefusals(t *testing.T) {
	t.Parallel()
	for cause, pages := range map[string][2]int{"page": {4, 4}, "length": {basePages, basePages + 5}} {
		c := newConflict(t, mountWithSyncOff(t, h.DirRemote(t)), pages[0], pages[1])
		wantRefusedMerge(t, c.loser, cause)
		h.WantFile(t, c.loser.File, c.ours)
		c.winner.WantEverywhere(c.theirs)
	}
	h.Mentions(t, h.NewClient(t, nil).OK("resolve", "--help"), "snapshot isolation", "independent")
}

func wantRefusedMerge(t *testing.T, m *h.Mount, cause string) {
	t.Helper()
	r := m.Client.Run("resolve", m.Volume, "--merge")
	if r.Code != 1 && r.Code != 3 {
		t.Fatalf("want a refusal: %v", r)
	}
	h.Mentions(t, r.Stderr, cause)
	h.Equal(t, "state", m.Status().State, "conflict")
}

func TestResetUnderAnOpenSQLiteConnection(t *testing.T) {
	t.Parallel()
	for _, journal := range []string{"delete", "wal"} {
		t.Run(journal, func(t *testing.T) {
			t.Parallel()
			m := mountWithSyncOff(t, h.DirRemote(t))
			db := h.OpenSQLite(t, m.File, "pragma journal_mode = "+journal, "create table a(x)", "create table b(x)")
			m.Push()
			winner := m.OnNewClient()
			h.SQL(t, winner.File, "insert into a values('theirs')")
			winner.Push()
			db.Exec("insert into b values('ours')")
			m.Fails(3, "push")
			wantRefusedMerge(t, m, "SQLite")

			const all = "select * from a union all select * from b; pragma integrity_check"
			saved := m.Do("resolve", "--reset")
			db.Want(all, "theirs\nok")
			h.WantSQL(t, m.Remote.Mount(t, saved), all, "ours\nok")
			db.Exec("insert into b values('redone')")
			h.WantSQL(t, m.FileOnNewClient(), all, "theirs\nredone\nok")
		})
	}
}

func TestResetMakesOpenHandlesStale(t *testing.T) {
	c := newConflict(t, mountWithSyncOff(t, h.DirRemote(t)), 1, 1)
	fd, err := unix.Open(c.loser.File, unix.O_RDWR|unix.O_CLOEXEC, 0)
	h.Must(t, err)
	defer unix.Close(fd)
	_, err = unix.Pwrite(fd, []byte("not synced"), 0)
	h.Must(t, err)
	copy(c.ours, "not synced")

	saved := c.loser.Do("resolve", "--reset")
	_, writeErr := unix.Pwrite(fd, []byte("stale"), 0)
	_, readErr := unix.Pread(fd, make([]byte, 10), h.Page)
	if !errors.Is(writeErr, unix.ESTALE) || !errors.Is(readErr, unix.ESTALE) {
		t.Errorf("on the old handle a write gives %v and a read %v, want ESTALE", writeErr, readErr)
	}
	c.loser.WantEverywhere(c.theirs)
	h.WantFile(t, c.loser.Remote.Mount(t, saved), c.ours)
}

func TestResetOfAnOpenSingleFileIsRefused(t *testing.T) {
	t.Parallel()
	c := newConflict(t, h.NewFileMount(t, h.DirRemote(t), "--sync", "off"), 1, 1)
	reader := h.HoldOpen(t, c.loser.File)
	h.Mentions(t, c.loser.Fails(1, "resolve", "--reset"), fmt.Sprint(reader.PID()))
	h.WantFile(t, c.loser.File, c.ours)
	reader.Close()
	c.loser.Do("resolve", "--reset")
	h.WantFile(t, c.loser.File, c.theirs)
}

func TestResetMovesAJournalToTheFork(t *testing.T) {
	t.Parallel()
	c := newConflict(t, mountWithSyncOff(t, h.DirRemote(t)), 1, 1)
	h.WriteFile(t, c.loser.File+".wal", []byte("a transaction"))
	saved := c.loser.Do("resolve", "--reset")
	h.Equal(t, "names", h.Exec(t, "ls", c.loser.Path), "data")
	h.WantFile(t, c.loser.File, c.theirs)
	fork := c.loser.Client.Mount(saved)
	h.WantFile(t, fork, c.ours)
	h.WantFile(t, fork+".wal", []byte("a transaction"))
}

func TestKilledResolveLosesNothing(t *testing.T) {
	t.Parallel()
	for name, how := range map[string][]string{"fork": {"--fork", "ours"}, "reset": {"--reset"}, "merge": {"--merge"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			random := rand.New(h.Noise(h.Seed(t)))
			for round := range h.Scale(2, 30) {
				t.Run(fmt.Sprint(round), func(t *testing.T) {
					c := newConflict(t, mountWithSyncOff(t, h.DirRemote(t)), 1, 2)
					m := c.loser
					resolve := h.Start(t, m.Client.Command(append([]string{"resolve", m.Volume}, how...)...))
					time.Sleep(time.Duration(random.Int64N(int64(60 * time.Millisecond))))
					m.Client.KillDaemon()
					resolve.Wait()
					wantPageKept(t, m, 2, c.ours[2*h.Page:][:h.Page])
				})
			}
		})
	}
}

// wantPageKept checks that a volume of this client, or else of the remote, has the page.
func wantPageKept(t *testing.T, m *h.Mount, page int64, want []byte) {
	t.Helper()
	for _, listing := range []string{"status", "list"} {
		for _, volume := range h.JSON[h.Status](m.Client, listing) {
			file := m.Client.MountAt(volume.Volume, m.Path, "--sync", "off")
			got := h.ReadAt(t, file, page*h.Page, h.Page)
			m.Client.OK("unmount", volume.Volume)
			if h.Diff(got, want) == nil {
				return
			}
		}
	}
	t.Fatal("the loser's work is in no volume")
}

func TestRejectedWorkCanBeForked(t *testing.T) {
	t.Parallel()
	m := mountWithSyncOff(t, h.DirRemote(t))
	content := change(t, m, nil, 0, 'a')
	m.Push()
	old := h.TempDir(t) + "/old"
	h.Exec(t, "cp", "-a", m.Remote.Objects, old)
	content = change(t, m, content, 1, 'b')
	m.Push()

	// The store comes back from a backup, and another history takes the same LSN.
	h.Must(t, os.RemoveAll(m.Remote.Objects))
	h.Must(t, os.Rename(old, m.Remote.Objects))
	other := m.OnNewClient()
	theirs := change(t, other, content[:h.Page], 1, 'x')
	other.Push()

	content = change(t, m, content, 2, 'c')
	m.Fails(1, "push")
	h.Equal(t, "state", m.Status().State, "rejected")
	other.WantEverywhere(theirs)
	m.Do("resolve", "--fork", "rescued")
	m.Volume = "rescued"
	m.WantEverywhere(content)
}
