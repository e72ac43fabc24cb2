package replica

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

// A silent remote takes a while to find that its store does not answer.
type silent struct{ remote.Remote }

const silentFor = 15 * time.Second

func (silent) ReadPages(ctx context.Context, _ graft.Snapshot, _ *roaring.Bitmap, _ func(remote.Page) error) (int64, error) {
	if !sleep(ctx, silentFor) {
		return 0, ctx.Err()
	}
	return 0, graft.ErrUnavailable
}

func TestARepeatedReadSharesTheDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, r := cold(t, 8, Options{})
		r.SetRemote(silent{r.tap})
		failsAfter := func(page int64, least, most time.Duration) {
			t.Helper()
			began := time.Now()
			_, err := r.ReadAt(make([]byte, 1), page*graft.PageSize)
			wantError(t, err, graft.ErrUnavailable)
			if waited := time.Since(began); waited < least || waited > most {
				t.Errorf("a read of page %d waited for %v", page, waited)
			}
		}
		failsAfter(0, outagePatience, outagePatience+time.Second)
		failsAfter(1, outagePatience, outagePatience+time.Second) // it is no repeat
		failsAfter(1, 0, repeatPatience)
		failsAfter(1, 0, repeatPatience)
		failsAfter(1, outagePatience, outagePatience+time.Second)
		r.SetRemote(r.tap)
		r.expect(1, 1, 1)
	})
}
