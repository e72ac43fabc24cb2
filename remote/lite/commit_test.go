package lite

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"graft"
)

func TestCommitRetriesUntilTheOutageIsTooLongOrTheContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		volume := newVolume(t)
		lossy := &lossyRemote{volume.client.remote, slices.Repeat([]error{graft.ErrUnavailable}, 1000)}
		volume.client.remote = lossy
		tx := must(volume.Begin(t.Context()))
		want(t, appendByte(tx), nil)

		start := time.Now()
		_, err := tx.Commit(t.Context())
		want(t, err, graft.ErrUnavailable)
		if waited := time.Since(start); waited < maxOutage || waited > maxOutage+2*outageBackoff.Max {
			t.Errorf("Commit gave up after %v", waited)
		}

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err = tx.Commit(ctx)
		want(t, err, context.DeadlineExceeded)

		lossy.errs = nil
		if snapshot := must(tx.Commit(t.Context())); snapshot.LSN != 1 {
			t.Errorf("the retries made commit %d", snapshot.LSN)
		}
	})
}

func TestUpdateRetriesConflictsUntilTheContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		volume := newVolume(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		runs := 0
		_, err := volume.Update(ctx, func(tx *Tx) error {
			runs++
			must(volume.Update(t.Context(), appendByte))
			return tx.Truncate(1 << 20)
		})
		want(t, err, context.DeadlineExceeded)
		if head := must(volume.Reader(t.Context(), graft.Point{})); runs < 3 || head.Size() != int64(runs) {
			t.Errorf("after %d runs, the head is %+v", runs, head.Snapshot())
		}
	})
}
