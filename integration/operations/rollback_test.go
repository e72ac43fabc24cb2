package operations_test

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"testing"

	h "graft/integration/harness"
)

func pageOf(letter byte) []byte { return bytes.Repeat([]byte{letter}, h.Page) }

// rejectedBelowTheFloor returns a writer that has the only copy of commit 2, and a
// follower that is at that commit but never fetched its pages. The store was rolled
// back and has continued with another history. A checkpoint has then dropped that
// history's commit 2, so the store cannot show that it differs.
func rejectedBelowTheFloor(t *testing.T) (writer, follower *h.Mount, theirs []byte) {
	writer, backup := backedUp(t)
	h.WriteFile(t, writer.File, append(pageOf('m'), pageOf('m')...))
	writer.Push()
	follower = writer.OnNewClient("--sync", "off")

	writer.Remote.RollBack(t, backup)
	writer.Fails(1, "push")
	follower.Fails(1, "push")

	other := writer.OnNewClient("--sync", "push")
	h.WriteFile(t, other.File, append(pageOf('a'), pageOf('a')...))
	other.Push()
	for _, letter := range []byte("bcd") {
		h.WriteAt(t, other.File, 0, pageOf(letter))
		other.Push()
	}
	other.Do("checkpoint")
	return writer, follower, h.ReadFile(t, other.File)
}

func TestCheckpointEndsNoRejection(t *testing.T) {
	t.Parallel()
	m, _, _ := rejectedBelowTheFloor(t)
	mine := h.ReadFile(t, m.File)

	m.Fails(1, "push")
	m.Fails(1, "pull")
	m.Remount()
	h.Equal(t, "state", m.Status().State, "rejected")
	h.WantFile(t, m.File, mine)

	h.WriteAt(t, m.File, 0, pageOf('n'))
	m.Fails(1, "push")
	h.Equal(t, "state with an unpushed commit", m.Status().State, "rejected")
	m.Do("resolve", "--fork", "mine")
	h.WantFile(t, m.Remote.Mount(t, "mine"), append(pageOf('n'), pageOf('m')...))
}

func TestResetKeepsNoPageOfTheLostHistory(t *testing.T) {
	t.Parallel()
	m, _, theirs := rejectedBelowTheFloor(t)
	m.Do("resolve", "--reset")
	h.WantFile(t, m.File, theirs)
}

func TestRejectedClientReadsNoPageOfAnotherHistory(t *testing.T) {
	t.Parallel()
	_, follower, _ := rejectedBelowTheFloor(t)
	read := h.Run(t, exec.Command("dd", "if="+follower.File, "iflag=direct", "bs=4096", "skip=1", "count=1"))
	h.Equal(t, "bytes read", len(read.Stdout), 0)
	h.Mentions(t, read.Stderr, "Input/output error")
}

func TestMissingStoreThatComesBackPastTheBase(t *testing.T) {
	t.Parallel()
	writer, _ := backedUp(t)
	follower := writer.OnNewClient("--sync", "off")
	h.Sh(t, `mv "$1" "$1.away" && mkdir "$1"`, writer.Remote.Objects)
	follower.Fails(1, "push")
	h.Sh(t, `rm -r "$1" && mv "$1.away" "$1"`, writer.Remote.Objects)
	checkpointPast(t, writer)

	h.Mentions(t, follower.Fails(1, "pull"), "a checkpoint has since passed")
	h.Mentions(t, follower.Status().LastError, "graft resolve")
	if _, err := h.TryRead(t, follower.File); err == nil {
		t.Fatal("read a page that may be of another history")
	}
	follower.Do("resolve", "--reset")
	h.WantFile(t, follower.File, h.ReadFile(t, writer.File))
}

func TestHydrateRescuesARejectedVolumeFromABackup(t *testing.T) {
	t.Parallel()
	m, old := aheadOfItsBackup(t)
	follower := m.OnNewClient("--sync", "off")
	good := m.Remote.BackUp(t)
	m.Remote.RollBack(t, old)
	follower.Fails(1, "push")
	checkpointPast(t, m.OnNewClient())

	follower.Do("hydrate", "--remote", good)
	h.WantFile(t, follower.File, []byte("two"))
}

func TestImportBypassesAnUnmountedRejectedCopy(t *testing.T) {
	t.Parallel()
	m, _, _ := rejectedBelowTheFloor(t)
	m.Do("unmount")
	source := h.EmptyFile(t)
	h.WriteFile(t, source, []byte("imported"))
	h.Mentions(t, m.Fails(0, "import", source), "does not show commit")
	h.Equal(t, "state", m.Status().State, "rejected")
}

func TestPushNoticesThatAnImportedVolumeIsMissing(t *testing.T) {
	t.Parallel()
	m, backup := backedUp(t)
	source := h.EmptyFile(t)
	h.WriteFile(t, source, []byte("imported"))
	m.Client.OK("import", "--create", "w", source)
	m.Client.OK("import", "--create", "x", source)
	m.Client.OK("status", "--check")
	m.Remote.RollBack(t, backup)
	m.Client.Fails(1, "push", "w")
	m.Client.Fails(1, "push", "x")
	m.Client.Fails(1, "status", "--check")

	m.Client.OK("resolve", "w", "--fork", "saved")
	h.WantFile(t, m.Remote.Mount(t, "saved"), []byte("imported"))
	m.Client.OK("delete", "x", "--yes")
	m.Client.OK("status", "--check")
}

func TestMountOfThePastReadsNoPageOfAnotherHistory(t *testing.T) {
	t.Parallel()
	m, backup := aheadOfItsBackup(t)
	past := m.Client.MountAt("v", h.TempDir(t), "--at", "2")
	m.Remote.RollBack(t, backup)
	m.Fails(1, "push")
	checkpointPast(t, m.OnNewClient())
	if got, err := h.TryRead(t, past); err == nil {
		t.Fatalf("read %q, although the remote has lost that commit", got)
	}
}

func TestExportWarnsOfCommitsThatTheRemoteHasLost(t *testing.T) {
	t.Parallel()
	m, _, _ := rejectedBelowTheFloor(t)
	h.Mentions(t, m.Fails(0, "export", filepath.Join(h.TempDir(t), "out")), "has lost commits")
}

func TestPushNoticesAnImportThatTheRemoteHasLost(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	c := h.NewClient(t, remote)
	source := h.EmptyFile(t)
	h.WriteFile(t, source, []byte("one"))
	c.OK("import", "--create", "v", source)
	backup := remote.BackUp(t)
	h.WriteFile(t, source, []byte("two"))
	c.OK("import", "v", source)
	c.OK("push", "v")

	remote.RollBack(t, backup)
	h.Mentions(t, c.Fails(1, "push", "v"), "import the file again")
	c.Fails(1, "status", "--check")
	c.OK("import", "v", source)
	c.OK("status", "--check")
	h.WantFile(t, remote.Mount(t, "v"), []byte("two"))
}
