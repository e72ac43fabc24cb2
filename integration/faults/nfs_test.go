package faults

import (
	"fmt"
	"sync"
	"testing"

	h "graft/integration/harness"
)

func TestWhatNFSRemembersAsMissingIsNotTrusted(t *testing.T) {
	t.Parallel()
	for name, inKernel := range map[string]bool{"as NFS": false, "as FUSE": true} {
		t.Run(name, func(t *testing.T) {
			store := h.DirRemote(t)
			nfs := mountNFS(t, store, inKernel)
			here := h.NewClient(t, nfs.remote)
			here.Fails(1, "log", "v")

			writer := h.NewMount(t, store)
			follower := here.NewMount(nfs.remote, "v", h.TempDir(t), "--sync", "off")
			for commit := range 3 {
				follower.Pull()
				content := h.Random(uint64(commit), h.Page)
				h.WriteAt(t, writer.File, 0, content)
				writer.Push()
				if commit == 1 {
					// Garbage collection relies on listings, and must see that the new commit's segment is in use.
					here.OK("gc", "--grace", "0s")
				}
				follower.Pull()
				h.WantFile(t, follower.File, content)
				h.Mentions(t, here.OK("list", "--json"), fmt.Sprintf(`"lsn": %d`, commit+1))
			}
			writer.Do("verify")
		})
	}
}

// This tests three cases at once, so that it waits for the timeout only once.
func TestAStoreThatHangsHangsNothingElse(t *testing.T) {
	t.Parallel()
	store := h.DirRemote(t)
	away := mountNFS(t, store, false)
	late := mountNFS(t, store, false)
	stopped := h.NewMount(t, away.remote)
	command := h.NewClient(t, away.remote)
	writer := h.NewClient(t, late.remote).NewMount(late.remote, "late", h.TempDir(t), "--create")
	first := h.Random(1, h.Page)
	second := h.Random(2, h.Page)

	away.hang(func(string) bool { return true })
	late.hang(func(op string) bool { return op == "link fffffffffffffffe" }) // commit 1
	h.WriteAt(t, stopped.File, 0, first)
	h.WriteAt(t, writer.File, 0, first)
	var listed h.Result
	var listing sync.WaitGroup
	listing.Go(func() { listed = command.Run("list") })
	defer listing.Wait()
	stopped.Client.StopDaemon()
	listing.Wait()
	h.Equal(t, "exit code", listed.Code, 1)
	h.Mentions(t, listed.Stderr, "no progress")

	// The first commit reaches the store after its push has failed, when the client
	// already has a second one.
	h.Equal(t, "unpushed commits", writer.AwaitState("offline").UnpushedCommits, 1)
	h.WriteAt(t, writer.File, 0, second)
	late.resume()
	writer.WantEverywhere(second)
	h.Equal(t, "commits", len(writer.Client.Log("late")), 2)
	writer.Do("verify")

	away.resume()
	stopped.MountAgain()
	stopped.WantEverywhere(first)
}
