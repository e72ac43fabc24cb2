package transfer

import (
	"context"
	"errors"
	"iter"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/remote"
	"graft/remote/remotetest"
)

// unavailableFor returns a hook that fails from now until the duration has passed.
func unavailableFor(duration time.Duration) func() error {
	end := time.Now().Add(duration)
	return func() error {
		if time.Now().Before(end) {
			return graft.ErrUnavailable
		}
		return nil
	}
}

func TestEveryStepWaitsOutAShortOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const short = maxOutage - 5*time.Second
		v := newVolume(t)
		content := pagesFilledWith(1, 2)
		v.remote.onWritePages = unavailableFor(short)
		change, _, err := v.upload(newFile(t, content))
		remotetest.Must(t, err)

		v.remote.afterCommit = unavailableFor(short)
		v.commit(change)
		// The repeated requests must not have made more commits.
		remotetest.Equal(t, must(v.remote.Snapshot(t.Context(), v.head.Volume, graft.Point{})).LSN, 1)

		v.remote.onReadPages = unavailableFor(short)
		path := filepath.Join(t.TempDir(), "exported")
		remotetest.Must(t, v.export(path, false))
		wantFile(t, path, content)
	})
}

func TestACommitWithNoResponseIsReportedAsUncertain(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"long outage": time.Hour, "interrupted": time.Second} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				v := newVolume(t)
				change, _, err := v.upload(newFile(t, pagesFilledWith(1)))
				remotetest.Must(t, err)
				v.remote.afterCommit = unavailableFor(time.Hour)
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				defer time.AfterFunc(timeout, cancel).Stop()
				_, err = change.Commit(ctx, v.remote, v.head)
				remotetest.Fails(t, err, graft.ErrUnavailable)
				wantErrorText(t, err, "may or may not have landed")
				remotetest.Equal(t, errors.Is(err, context.Canceled), false)
			})
		})
	}
}

func TestATransferGivesUpAfterMaxOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		_, err := retryThroughOutage(t.Context(), func() (int, error) { return 0, graft.ErrUnavailable })
		remotetest.Fails(t, err, graft.ErrUnavailable)
		if waited := time.Since(start); waited < maxOutage || waited > maxOutage+2*outageBackoff.Max {
			t.Errorf("it gave up %v after the first failure", waited)
		}
	})
}

// A onePageRemote takes a long time to store the first page of each upload, and then fails.
type onePageRemote struct{ remote.Remote }

func (r onePageRemote) WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	time.Sleep(maxOutage)
	for page, err := range pages {
		if err != nil {
			return nil, err
		}
		return must(r.Remote.WritePages(ctx, volume, remote.PagesOf([]remote.Page{page}))), graft.ErrUnavailable
	}
	return nil, nil
}

func TestAnUploadThatKeepsFailingFinishesIfItMakesProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := newVolume(t)
		v.remote.Remote = onePageRemote{v.remote.Remote}
		content := pagesFilledWith(1, 2, 3, 4, 5)
		v.importBytes(content)
		v.wantContent(content)
	})
}
