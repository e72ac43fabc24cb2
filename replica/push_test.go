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

func (r *rig) failPush(how func(send func() error) error) {
	r.t.Helper()
	r.tap.onCommit = how
	if r.Push(r.t.Context(), nil) == nil {
		r.t.Fatal("the push succeeded")
	}
}

func (r *rig) expectPushed(lsn graft.LSN) {
	r.t.Helper()
	must(r.t, r.Push(r.t.Context(), nil))
	r.expectState(Synced)
	if head := r.head(); head != lsn {
		r.t.Fatalf("the remote is at commit %d, want %d", head, lsn)
	}
}

func TestPushIsOnTheBaseThatItWasWrittenOn(t *testing.T) {
	writer, r := cold(t, 4, Options{})
	r.write(0, 1, 3)
	writer.publish(1, 1, 2)
	must(t, r.poll(t.Context(), remote.PullRequest{}))
	wantError(t, r.applyPending(t.Context()), ErrHeld)
	must(t, r.Commit(nil))
	must(t, r.Persist())
	for _, r := range []*rig{r.afterPowerCut(), r} {
		wantError(t, r.Push(t.Context(), nil), graft.ErrConflict)
		r.expectState(Conflict)
		r.expect(0, 1, 3)
		r.expect(1, 1, 1)
	}
	if head := r.head(); head != 2 {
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
			r := newRig(t, Options{})
			r.write(0, 2, 1)
			must(t, r.Commit(nil))
			r.failPush(how)
			r.afterPowerCut().expectPushed(1)
			r.expectPushed(1)
			for _, req := range r.tap.commits {
				if req.ID != r.tap.commits[0].ID {
					t.Errorf("the same commits were sent under the ids %s and %s", r.tap.commits[0].ID, req.ID)
				}
			}
		})
	}
}

func TestEarlierAttemptMayLandBeforeALargerOne(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 2, 1)
	var late func() error
	r.failPush(func(send func() error) error {
		late = send
		return graft.ErrUnavailable
	})
	r.fsync(1, 2, 2)
	r.tap.onCommit = func(send func() error) error { return errors.Join(late(), send()) }
	r.expectPushed(2)
	other := r.another(Options{})
	other.expect(0, 1, 1)
	other.expect(1, 2, 2)
}

func TestPullDoesNotTakeOwnPushForAConflict(t *testing.T) {
	r := newRig(t, Options{})
	r.fsync(0, 2, 1)
	r.failPush(loseReply)
	r.expectState(Offline)
	writer := r.another(Options{})
	writer.publish(1, 1, 2)
	must(t, r.Pull(t.Context(), 0))
	r.expectState(Synced)
	r.expect(1, 1, 2)
}

func TestCopiedDataDirectoryConflicts(t *testing.T) {
	for name, before := range map[string]func(*rig){
		"at rest":          func(r *rig) { r.expectPushed(1) },
		"inside of a push": func(r *rig) { r.failPush(loseRequest) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			r.fsync(0, 2, 1)
			before(r)
			clone := r.on(r.disk.AfterKill())
			r.publish(0, 1, 2)
			clone.fsync(0, 1, 3)
			wantError(t, clone.Push(t.Context(), nil), graft.ErrConflict)
			clone.expect(0, 1, 3)
			r.another(Options{}).expect(0, 1, 2)
		})
	}
}

func TestRestoredRemoteIsRejectedAndLosesNothing(t *testing.T) {
	r := newRig(t, Options{})
	r.publish(0, 4, 1)
	backup := r.objects.Clone()
	r.publish(0, 1, 2)
	r.objects.Restore(backup)
	r.tap.Remote = r.freshServer()
	r.another(Options{}).publish(1, 1, 3)

	r.fsync(2, 1, 4)
	wantError(t, r.Push(t.Context(), nil), graft.ErrDiverged)
	r.expectState(Rejected)
	saved, err := r.ResolveReset(t.Context(), nil)
	must(t, err)
	r.expectState(Synced)
	r.expect(0, 1, 1)
	r.expect(1, 1, 3)
	r.spec = saved.Fork
	fork := r.another(Options{})
	for page, version := range []byte{2, 1, 4, 1} {
		fork.expect(page, 1, version)
	}
}

func TestMergeRefusesWhatItCannotKeep(t *testing.T) {
	for name, page := range map[string]int{"a page changed on both sides": 1, "lengths that differ": 9} {
		t.Run(name, func(t *testing.T) {
			writer, r := cold(t, 4, Options{})
			writer.publish(1, 1, 2)
			r.fsync(page, 1, 3)
			wantError(t, r.ResolveMerge(t.Context()), ErrUnmergeable)
			r.expectState(Conflict)
			r.expect(page, 1, 3)
		})
	}
}

func TestForkBelowTheFloorListsWhatIsGone(t *testing.T) {
	writer, r := cold(t, 8, Options{})
	r.expect(1, 1, 1)
	r.fsync(0, 1, 3)
	writer.publish(0, 4, 2)
	writer.checkpointRemote()
	r.tap.Remote = r.freshServer()
	r.tap.onCommit = loseReply
	_, err := r.ResolveFork(t.Context(), "mine", nil)
	wantError(t, err, graft.ErrUnavailable)
	saved, err := r.ResolveFork(t.Context(), "mine", nil)
	must(t, err)
	if want := (Range{2 * graft.PageSize, 2 * graft.PageSize}); len(saved.Lost) != 1 || saved.Lost[0] != want {
		t.Errorf("lost %v, want %v", saved.Lost, want)
	}
	r.spec = saved.Fork
	fork := r.another(Options{})
	fork.expect(0, 1, 3)
	fork.expect(1, 1, 1)
	wantError(t, check(fork, 2, 1, 1), graft.ErrGone)
	fork.expect(4, 4, 1)
}

func TestForkWhoseFirstTryWasDeleted(t *testing.T) {
	writer, r := cold(t, 4, Options{})
	r.fsync(0, 1, 3)
	writer.publish(0, 1, 2)
	r.tap.onCommit = loseReply
	_, err := r.ResolveFork(t.Context(), "mine", nil)
	wantError(t, err, graft.ErrUnavailable)
	must(t, r.tap.Delete(t.Context(), r.tap.commits[0].Base.Volume, r.store.client))
	saved, err := r.ResolveFork(t.Context(), "mine", nil)
	must(t, err)
	r.spec = saved.Fork
	r.another(Options{}).expect(0, 1, 3)
}

func TestForkSavesAVolumeThatTheRemoteHasLost(t *testing.T) {
	r := newRig(t, Options{})
	r.publish(0, 4, 1)
	r.objects.Restore(memstore.New())
	r.tap.Remote = r.freshServer()
	saved, err := r.ResolveFork(t.Context(), "again", nil)
	must(t, err)
	r.spec = saved.Fork
	r.another(Options{}).expect(0, 4, 1)
}
