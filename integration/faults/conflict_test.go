package faults

import (
	"bytes"
	"slices"
	"sync"
	"testing"

	h "graft/integration/harness"
)

// A conflict is two clients that have each changed a page on the same base. The winner has pushed.
type conflict struct {
	winner, loser *h.Mount
	theirs, ours  []byte
}

const basePages = 20

// change overwrites a page, and returns the content with that change.
func change(t *testing.T, m *h.Mount, content []byte, page int, fill byte) []byte {
	t.Helper()
	data := bytes.Repeat([]byte{fill}, h.Page)
	h.WriteAt(t, m.File, int64(page)*h.Page, data)
	changed := slices.Concat(content, make([]byte, max(0, (page+1)*h.Page-len(content))))
	copy(changed[page*h.Page:], data)
	return changed
}

// newConflict puts loser into a conflict with a new client. loser must be mounted with --sync off.
func newConflict(t *testing.T, loser *h.Mount, theirPage, ourPage int) conflict {
	t.Helper()
	c := conflict{winner: loser.OnNewClient(), loser: loser}
	base := h.Random(1, basePages*h.Page)
	h.WriteFile(t, c.winner.File, base)
	c.winner.Push()
	loser.Pull()
	c.ours = change(t, loser, base, ourPage, 'o')
	c.theirs = change(t, c.winner, base, theirPage, 't')
	c.winner.Push()
	h.Mentions(t, loser.Fails(3, "push"), "--fork", "--reset")
	return c
}

func TestExactlyOneOfTwoCommitsWins(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		first := h.NewMount(t, remote, "--sync", "off")
		mounts := []*h.Mount{first, first.OnNewClient("--sync", "off")}
		for round := range h.Scale(3, 100) {
			var contents [2][]byte
			for i, m := range mounts {
				contents[i] = h.Random(uint64(2*round+i), 3*h.Page)
				h.WriteFile(t, m.File, contents[i])
			}
			var codes [2]int
			var pushes sync.WaitGroup
			for i, m := range mounts {
				pushes.Go(func() { codes[i] = m.Client.Run("push", m.Volume).Code })
			}
			pushes.Wait()
			if codes != [2]int{0, 3} && codes != [2]int{3, 0} {
				t.Fatalf("the pushes exit with %v", codes)
			}
			lost := slices.Index(codes[:], 3)
			h.Equal(t, "the loser's state", mounts[lost].Status().State, "conflict")
			h.WantFile(t, mounts[lost].File, contents[lost])
			mounts[lost].Do("resolve", "--reset")
			h.WantFile(t, mounts[lost].File, contents[1-lost])
			h.Equal(t, "remote LSN", mounts[lost].Status().RemoteLSN, int64(round+1))
		}
	})
}

func TestLoserKeepsWorking(t *testing.T) {
	t.Parallel()
	c := newConflict(t, h.NewMount(t, h.DirRemote(t), "--sync", "off"), 1, 2)
	m := c.loser
	h.Mentions(t, m.Do("status"), "resolve", "hydrate")
	ours := change(t, m, c.ours, 3, 'm')
	m.Fails(3, "pull")

	m.Client.KillDaemon()
	again := m.Client.Run("mount", m.Volume, m.Path)
	h.Equal(t, "exit of a mount in conflict", again.Code, 0)
	h.Mentions(t, again.Stderr, "conflict")
	h.WantFile(t, m.File, ours)
	h.Equal(t, "unpushed commits", m.AwaitState("conflict").UnpushedCommits, 2)
	c.winner.WantEverywhere(c.theirs)
}

// The loser has fetched the winner's commit when it writes, but has not applied it. So
// its write is still on the old base.
func TestWriteBeforeAFetchedCommitIsAppliedConflicts(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	winner := m.OnNewClient()
	reader := h.HoldOpen(t, m.File)
	theirs := change(t, winner, nil, 0, 't')
	m.AwaitState("behind")
	ours := change(t, m, nil, 1, 'o')
	reader.Close()
	m.AwaitState("conflict")
	h.WantFile(t, m.File, ours)
	winner.WantEverywhere(theirs)
}

func TestRemoteDurabilityOutlivesTheMachine(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := h.NewMount(t, remote, "--durability", "remote", "--push-interval", "1h")
		var want []byte
		for page := range 5 {
			want = change(t, m, want, page, 'a')
		}
		m.Client.KillDaemon()
		h.WantFile(t, m.OnNewClient().File, want)
	})
}

func TestRefusedCommitFailsTheFsync(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--durability", "remote", "--sync", "push")
	winner := m.OnNewClient()
	theirs := change(t, winner, nil, 0, 't')
	winner.Push()
	for range 2 {
		wantFailure(t, h.TryWriteAt(t, m.File, 0, []byte("ours")), "Input/output error")
		h.Equal(t, "state", m.Status().State, "conflict")
	}
	winner.WantEverywhere(theirs)
}

func wantFailure(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil {
		t.Fatalf("success, want %q", cause)
	}
	h.Mentions(t, err.Error(), cause)
}
