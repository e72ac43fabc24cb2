package fetch

import (
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
)

const (
	// RepeatTimeout is how long a read waits if a read of the same pages has just timed out.
	RepeatTimeout = time.Second
	// repeatWindow is how long after a timeout a read counts as a repeat. A page
	// fault on a mapped file repeats its read twice.
	repeatWindow = 2 * RepeatTimeout
)

// recentTimeouts lists the fetches that have just timed out. The kernel repeats a
// failed read at once, and the program should not wait for OutageTimeout again.
type recentTimeouts []timeout

type timeout struct {
	pages   *roaring.Bitmap
	expires time.Time
}

func (ts *recentTimeouts) add(pages *roaring.Bitmap) {
	now := time.Now()
	*ts = slices.DeleteFunc(*ts, func(t timeout) bool { return !now.Before(t.expires) })
	*ts = append(*ts, timeout{pages, now.Add(repeatWindow)})
}

func (ts *recentTimeouts) includesAny(pages *roaring.Bitmap) bool {
	return slices.ContainsFunc(*ts, func(t timeout) bool { return time.Now().Before(t.expires) && t.pages.Intersects(pages) })
}
