package replica

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/retry"
	"graft/remote"
	"graft/replica/internal/fetch"
)

// A silentRemote fails each read after a delay, as if its store did not answer.
type silentRemote struct{ remote.Remote }

const silentFor = 15 * time.Second

func (silentRemote) ReadPages(ctx context.Context, _ graft.Snapshot, _ *roaring.Bitmap, _ func(remote.Page) error) (int64, error) {
	if !retry.Sleep(ctx, silentFor) {
		return 0, ctx.Err()
	}
	return 0, graft.ErrUnavailable
}

func TestARepeatedReadSharesTheDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, c := writerAndColdReader(t, 8, Options{})
		c.SetRemote(silentRemote{c.spy})
		failsAfter := func(page int64, least, most time.Duration) {
			t.Helper()
			began := time.Now()
			_, err := c.ReadAt(make([]byte, 1), page*graft.PageSize)
			wantError(t, err, graft.ErrUnavailable)
			if waited := time.Since(began); waited < least || waited > most {
				t.Errorf("a read of page %d waited for %v", page, waited)
			}
		}
		failsAfter(0, fetch.OutageTimeout, fetch.OutageTimeout+time.Second)
		failsAfter(1, fetch.OutageTimeout, fetch.OutageTimeout+time.Second) // another page, so not a repeat
		failsAfter(1, 0, fetch.RepeatTimeout)
		failsAfter(1, 0, fetch.RepeatTimeout)
		failsAfter(1, fetch.OutageTimeout, fetch.OutageTimeout+time.Second)
		c.SetRemote(c.spy)
		c.expect(1, 1, 1)
	})
}
