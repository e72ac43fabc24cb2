package operations_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	h "graft/integration/harness"
)

// backedUp returns a mount at commit 1, and the directory of a copy of its store.
func backedUp(t *testing.T) (m *h.Mount, backup string) {
	m = h.NewMount(t, h.DirRemote(t), "--sync", "push")
	h.WriteFile(t, m.File, []byte("one"))
	m.Push()
	return m, m.Remote.BackUp(t)
}

// aheadOfItsBackup is backedUp with a second commit, "two", which the backup lacks.
func aheadOfItsBackup(t *testing.T) (m *h.Mount, backup string) {
	m, backup = backedUp(t)
	h.WriteFile(t, m.File, []byte("two"))
	m.Push()
	return m, backup
}

// mountBackup mounts the backup's volume on a new client.
func mountBackup(t *testing.T, backup string) *h.Mount {
	copied := &h.Remote{URL: backup}
	return h.NewClient(t, copied).NewMount(copied, "v", h.TempDir(t))
}

// checkpointPast makes three commits that do not change page 0. It then runs `graft
// checkpoint`, which drops all history before the last of them.
func checkpointPast(t *testing.T, m *h.Mount) {
	for _, letter := range []byte("abc") {
		h.WriteAt(t, m.File, h.Page, pageOf(letter))
		m.Push()
	}
	m.Do("checkpoint")
}

func TestOutageSendsNoCommitToABackup(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	duringAnOutage(t, m.Remote, func() {
		h.Mentions(t, m.Fails(1, "restore", "--at", "1", "--remote", backup), "nothing was changed", "graft push v --remote")

		h.WriteFile(t, m.File, []byte("two"))
		h.Mentions(t, m.Fails(1, "log", "--remote", backup), "graft push v --remote")
		h.Equal(t, "commits in the backup", len(h.NewClient(t, &h.Remote{URL: backup}).Log("v")), 1)
	})
	m.WantEverywhere([]byte("two"))
}

func TestBackupEndsNoRejection(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	h.NewClient(t, m.Remote).OK("delete", "v", "--yes")

	for range 2 {
		h.Mentions(t, m.Fails(1, "pull", "--remote", backup), "graft push v --remote")
		h.Equal(t, "state after a pull", m.Status().State, "rejected")
	}

	m.Do("push", "--remote", backup)
	h.Equal(t, "state in the new remote", m.Status().State, "synced")
}

func TestPullTakesNoCommitFromABackup(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	commitInBackup(t, backup)

	h.Mentions(t, m.Fails(1, "pull", "--remote", backup), "lacks commit 2")
	h.Equal(t, "state", m.Status().State, "synced")
	h.WantFile(t, m.File, []byte("one"))

	duringAnOutage(t, m.Remote, func() { m.Do("pull", "--remote", backup) })
	h.Equal(t, "state after a pull in an outage", m.Status().State, "offline")
	m.Fails(1, "push")
	h.Equal(t, "state after a push", m.Status().State, "rejected")
}

func TestPullUsesAnotherURLDuringAnOutage(t *testing.T) {
	t.Parallel()
	writer, _ := backedUp(t)
	link := filepath.Join(h.TempDir(t), "link")
	h.Must(t, os.Symlink(writer.Remote.Objects, link))
	linked := &h.Remote{URL: link}
	follower := h.NewClient(t, linked).NewMount(linked, "v", h.TempDir(t), "--sync", "off")
	follower.Do("hydrate")
	h.WriteFile(t, writer.File, []byte("two"))
	writer.Push()

	h.Must(t, os.Remove(link))
	follower.Do("pull", "--remote", writer.Remote.URL)
	h.WantFile(t, follower.File, []byte("two"))
	h.Equal(t, "state in the outage", follower.Status().State, "offline")

	h.Must(t, os.Symlink(writer.Remote.Objects, link))
	follower.Pull()
	h.Equal(t, "state after it", follower.Status().State, "synced")
}

// commitInBackup gives a backup a commit of its own, as someone who tests the backup might.
func commitInBackup(t *testing.T, backup string) {
	m := mountBackup(t, backup)
	h.WriteFile(t, m.File, []byte("drill"))
	m.Push()
}

func duringAnOutage(t *testing.T, remote *h.Remote, work func()) {
	h.Must(t, os.Rename(remote.Objects, remote.Objects+".away"))
	work()
	h.Must(t, os.Rename(remote.Objects+".away", remote.Objects))
}

func TestBackupPutsNoUnpushedCommitInConflict(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	commitInBackup(t, backup)
	duringAnOutage(t, m.Remote, func() {
		h.WriteFile(t, m.File, []byte("two"))
		h.Mentions(t, m.Fails(1, "pull", "--remote", backup), "unpushed commits")
		m.Fails(1, "pull", "--remote", backup+".typo")
	})
	m.AwaitState("synced")
	m.WantEverywhere([]byte("two"))
}

func TestCheckpointConfirmsNoPullFromABackup(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	commitInBackup(t, backup)
	duringAnOutage(t, m.Remote, func() { m.Do("pull", "--remote", backup) })
	checkpointPast(t, m.OnNewClient())
	m.Remount()
	m.Fails(1, "push")
	h.Equal(t, "state", m.Status().State, "rejected")
}

func TestPullInAnOutageFromAStoreThatWasCheckpointed(t *testing.T) {
	t.Parallel()
	m, _ := backedUp(t)
	m.Do("hydrate")
	writer := m.OnNewClient()
	checkpointPast(t, writer)
	want := h.ReadFile(t, writer.File)
	duringAnOutage(t, m.Remote, func() {
		m.Do("pull", "--remote", m.Remote.Objects+".away")
		h.WantFile(t, m.File, want)
	})
	m.Push()
	h.Equal(t, "state", m.Status().State, "synced")
}

func TestPullInAnOutageCachesNoPageOfAnotherHistory(t *testing.T) {
	t.Parallel()
	writer, backup := aheadOfItsBackup(t)
	m := writer.OnNewClient("--sync", "off")
	checkpointPast(t, mountBackup(t, backup))
	duringAnOutage(t, m.Remote, func() {
		holder := h.HoldOpen(t, m.File) // the pull then reads the old page 0, to see whether this is SQLite
		m.Fails(1, "pull", "--remote", backup, "--timeout", "4s")
		holder.Close()
	})
	h.Equal(t, "state", m.Status().State, "offline")
	h.AwaitFile(t, m.File, []byte("two"))
}

func TestMountOfThePastReadsNoPageFromABackupDuringAPull(t *testing.T) {
	t.Parallel()
	m, backup := aheadOfItsBackup(t)
	past := m.Client.MountAt("v", h.TempDir(t), "--at", "2")
	checkpointPast(t, mountBackup(t, backup))
	duringAnOutage(t, m.Remote, func() {
		h.Start(t, m.Client.Command("pull", "v", "--remote", backup, "--min-lsn", "9", "--timeout", "5m"))
		h.Eventually(t, func() error {
			if m.Status().BehindCommits == 0 {
				return errors.New("the pull has not reached the backup")
			}
			return nil
		})
	})
	h.WantFile(t, past, []byte("two"))
}

func TestOtherCredentialsDoNotConfirmAPullFromABackup(t *testing.T) {
	t.Parallel()
	writer, backup := backedUp(t)
	server := h.StartServer(t, writer.Remote).Remote()
	m := h.NewClient(t, server).NewMount(server, "v", h.TempDir(t), "--sync", "off")
	commitInBackup(t, backup)
	server.Stop()
	m.Do("pull", "--remote", backup)
	checkpointPast(t, writer)
	server.Restart()
	token := h.EmptyFile(t)
	h.WriteFile(t, token, []byte("another"))
	h.Mentions(t, m.Fails(1, "hydrate", "--token-file", token), "another history")
}

func TestResolveIsRefusedDuringAPullFromAnotherURL(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	duringAnOutage(t, m.Remote, func() {
		h.Start(t, m.Client.Command("pull", "v", "--remote", backup, "--min-lsn", "9", "--timeout", "5m"))
		h.Eventually(t, func() error {
			if len(m.Status().Warnings) == 0 {
				return errors.New("the pull has not begun")
			}
			return nil
		})
	})
	h.Mentions(t, m.Fails(1, "resolve", "--reset"), "still running")
	m.Do("unmount")
}

func TestForkEndsTheWarningOfAHeldPull(t *testing.T) {
	t.Parallel()
	m, _ := backedUp(t)
	other := m.OnNewClient()
	h.WriteFile(t, other.File, []byte("theirs"))
	other.Push()
	holder := h.HoldOpen(t, m.File)
	m.Fails(1, "pull", "--timeout", "1s")
	h.WriteFile(t, m.File, []byte("mine"))
	holder.Close()
	m.Do("resolve", "--fork", "mine")
	m.Client.OK("status", "--check")
}

func TestHydrateTakesNoPageFromADivergedBackup(t *testing.T) {
	t.Parallel()
	m, backup := aheadOfItsBackup(t)
	follower := m.OnNewClient("--sync", "off")
	checkpointPast(t, mountBackup(t, backup))

	follower.Do("hydrate", "--remote", backup)
	h.WantFile(t, follower.File, []byte("two"))
}

func TestDeleteInABackupDuringAnOutageKeepsAMountedCopy(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	duringAnOutage(t, m.Remote, func() { m.Do("delete", "--yes", "--remote", backup) })
	m.Do("unmount")
	h.Equal(t, "commit of the copy", m.Status().RemoteLSN, 1)
}

func TestDeleteAtAnotherURLDropsTheCopyOnlyInTheSameStore(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	m.Do("unmount")
	m.Do("delete", "--yes", "--remote", backup)
	h.Equal(t, "state", m.Status().State, "synced")

	m.Do("delete", "--yes", "--remote", h.StartServer(t, m.Remote).Remote().URL)
	h.Mentions(t, m.Fails(1, "status"), "not a volume of this client")
}

func TestDeleteInAStoreThatHasMoved(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	h.WriteFile(t, m.File, []byte("two"))
	m.Do("unmount")
	moved := m.Remote.Objects + ".moved"
	h.Must(t, os.Rename(m.Remote.Objects, moved))

	h.Mentions(t, m.Fails(0, "delete", "--yes", "--remote", backup), "keeps its copy")
	m.Do("delete", "--yes", "--remote", moved)
	h.Mentions(t, m.Fails(1, "status"), "not a volume of this client")
}

func TestCommandsNoticeAStoreThatWasRolledBack(t *testing.T) {
	t.Parallel()
	for name, command := range map[string]func(*h.Mount){
		"push":    func(m *h.Mount) { m.Fails(1, "push") },
		"restore": func(m *h.Mount) { m.Fails(1, "restore", "--at", "1") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, backup := aheadOfItsBackup(t)
			m.Remote.RollBack(t, backup)
			command(m)
			h.Equal(t, "state", m.Status().State, "rejected")
			h.Equal(t, "commits in the remote", len(h.NewClient(t, m.Remote).Log("v")), 1)
		})
	}
}

func TestCachedImportIsNotMistakenForTheVolume(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	c := h.NewClient(t, remote)
	other := h.NewClient(t, remote)
	source := h.EmptyFile(t)
	h.WriteFile(t, source, []byte("imported"))
	c.OK("import", "--create", "v", source)
	c.OK("hydrate", "--release", "v")

	h.Sh(t, `mv "$1" "$1.away" && mkdir "$1"`, remote.Objects)
	c.Fails(1, "delete", "v", "--yes")
	h.Sh(t, `rm -r "$1" && mv "$1.away" "$1"`, remote.Objects)

	other.OK("delete", "v", "--yes")
	other.OK("create", "v")
	c.OK("log", "v")
	h.Mentions(t, c.Fails(1, "status", "v"), "not a volume of this client")
}
