package replica

import (
	"errors"
	"testing"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
)

func loseReply(send func() error) error { return errors.Join(send(), graft.ErrUnavailable) }

func loseRequest(func() error) error { return graft.ErrUnavailable }

func (c *testClient) failPush(how func(send func() error) error) {
	c.t.Helper()
	c.spy.onCommit = how
	if c.Push(c.t.Context(), nil) == nil {
		c.t.Fatal("the push succeeded")
	}
}

func (c *testClient) expectPushed(lsn graft.LSN) {
	c.t.Helper()
	must(c.t, c.Push(c.t.Context(), nil))
	c.expectState(Synced)
	if head := c.head(); head != lsn {
		c.t.Fatalf("the remote is at commit %d, want %d", head, lsn)
	}
}

func TestPushIsOnTheBaseThatItWasWrittenOn(t *testing.T) {
	writer, c := writerAndColdReader(t, 4, Options{})
	c.write(0, 1, 3)
	writer.fsyncAndPush(1, 1, 2)
	must(t, c.puller.poll(t.Context(), remote.PullRequest{}))
	wantError(t, c.puller.applyPending(t.Context()), ErrBlocked)
	must(t, c.Commit(nil))
	must(t, c.Persist())
	for _, c := range []*testClient{c.afterPowerCut(), c} {
		wantError(t, c.Push(t.Context(), nil), graft.ErrConflict)
		c.expectState(Conflict)
		c.expect(0, 1, 3)
		c.expect(1, 1, 1)
	}
	if head := c.head(); head != 2 {
		t.Errorf("the remote is at commit %d", head)
	}
}

func TestOnlyItsOutcomeEndsAPush(t *testing.T) {
	for name, how := range map[string]func(func() error) error{
		"reply lost":    loseReply,
		"request lost":  loseRequest,
		"token refused": func(send func() error) error { return errors.Join(send(), graft.ErrDenied) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newTestClient(t, Options{})
			c.write(0, 2, 1)
			must(t, c.Commit(nil))
			c.failPush(how)
			c.afterPowerCut().expectPushed(1)
			c.expectPushed(1)
			for _, req := range c.spy.commits {
				if req.ID != c.spy.commits[0].ID {
					t.Errorf("the same commits were sent under the ids %s and %s", c.spy.commits[0].ID, req.ID)
				}
			}
		})
	}
}

func TestEarlierAttemptMayLandBeforeALargerOne(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 2, 1)
	var late func() error
	c.failPush(func(send func() error) error {
		late = send
		return graft.ErrUnavailable
	})
	c.fsync(1, 2, 2)
	c.spy.onCommit = func(send func() error) error { return errors.Join(late(), send()) }
	c.expectPushed(2)
	other := c.newPeer(Options{})
	other.expect(0, 1, 1)
	other.expect(1, 2, 2)
}

func TestPullDoesNotTakeOwnPushForAConflict(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsync(0, 2, 1)
	c.failPush(loseReply)
	c.expectState(Offline)
	writer := c.newPeer(Options{})
	writer.fsyncAndPush(1, 1, 2)
	must(t, c.Pull(t.Context(), 0))
	c.expectState(Synced)
	c.expect(1, 1, 2)
}

func TestCopiedDataDirectoryConflicts(t *testing.T) {
	for name, before := range map[string]func(*testClient){
		"at rest":          func(c *testClient) { c.expectPushed(1) },
		"inside of a push": func(c *testClient) { c.failPush(loseRequest) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newTestClient(t, Options{})
			c.fsync(0, 2, 1)
			before(c)
			clone := c.restartOn(c.disk.AfterKill())
			c.fsyncAndPush(0, 1, 2)
			clone.fsync(0, 1, 3)
			wantError(t, clone.Push(t.Context(), nil), graft.ErrConflict)
			clone.expect(0, 1, 3)
			c.newPeer(Options{}).expect(0, 1, 2)
		})
	}
}

func TestRestoredRemoteIsRejectedAndLosesNothing(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsyncAndPush(0, 4, 1)
	backup := c.objects.Clone()
	c.fsyncAndPush(0, 1, 2)
	c.objects.Restore(backup)
	c.spy.Remote = c.freshServer()
	c.newPeer(Options{}).fsyncAndPush(1, 1, 3)

	c.fsync(2, 1, 4)
	wantError(t, c.Push(t.Context(), nil), graft.ErrDiverged)
	c.expectState(Rejected)
	saved, err := c.ResolveReset(t.Context(), nil)
	must(t, err)
	c.expectState(Synced)
	c.expect(0, 1, 1)
	c.expect(1, 1, 3)
	c.spec = saved.Fork
	fork := c.newPeer(Options{})
	for page, version := range []byte{2, 1, 4, 1} {
		fork.expect(page, 1, version)
	}
}

func TestMergeRefusesWhatItCannotKeep(t *testing.T) {
	for name, page := range map[string]int{"a page changed on both sides": 1, "lengths that differ": 9} {
		t.Run(name, func(t *testing.T) {
			writer, c := writerAndColdReader(t, 4, Options{})
			writer.fsyncAndPush(1, 1, 2)
			c.fsync(page, 1, 3)
			wantError(t, c.ResolveMerge(t.Context()), ErrUnmergeable)
			c.expectState(Conflict)
			c.expect(page, 1, 3)
		})
	}
}

func TestForkBelowTheFloorListsWhatIsGone(t *testing.T) {
	writer, c := writerAndColdReader(t, 8, Options{})
	c.expect(1, 1, 1)
	c.fsync(0, 1, 3)
	writer.fsyncAndPush(0, 4, 2)
	writer.checkpointRemote()
	c.spy.Remote = c.freshServer()
	c.spy.onCommit = loseReply
	_, err := c.ResolveFork(t.Context(), "mine", nil)
	wantError(t, err, graft.ErrUnavailable)
	saved, err := c.ResolveFork(t.Context(), "mine", nil)
	must(t, err)
	if want := (Range{2 * graft.PageSize, 2 * graft.PageSize}); len(saved.Lost) != 1 || saved.Lost[0] != want {
		t.Errorf("lost %v, want %v", saved.Lost, want)
	}
	c.spec = saved.Fork
	fork := c.newPeer(Options{})
	fork.expect(0, 1, 3)
	fork.expect(1, 1, 1)
	wantError(t, checkPages(fork, 2, 1, 1), graft.ErrGone)
	fork.expect(4, 4, 1)
}

func TestForkWhoseFirstTryWasDeleted(t *testing.T) {
	writer, c := writerAndColdReader(t, 4, Options{})
	c.fsync(0, 1, 3)
	writer.fsyncAndPush(0, 1, 2)
	c.spy.onCommit = loseReply
	_, err := c.ResolveFork(t.Context(), "mine", nil)
	wantError(t, err, graft.ErrUnavailable)
	must(t, c.spy.Delete(t.Context(), c.spy.commits[0].Base.Volume, c.store.client))
	saved, err := c.ResolveFork(t.Context(), "mine", nil)
	must(t, err)
	c.spec = saved.Fork
	c.newPeer(Options{}).expect(0, 1, 3)
}

func TestForkSavesAVolumeThatTheRemoteHasLost(t *testing.T) {
	c := newTestClient(t, Options{})
	c.fsyncAndPush(0, 4, 1)
	c.objects.Restore(memstore.New())
	c.spy.Remote = c.freshServer()
	saved, err := c.ResolveFork(t.Context(), "again", nil)
	must(t, err)
	c.spec = saved.Fork
	c.newPeer(Options{}).expect(0, 4, 1)
}
