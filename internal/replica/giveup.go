package replica

import (
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
)

// repeatPatience is how far past a read's deadline its repeats may go.
const repeatPatience = time.Second

// giveUps are the fetches that have just stopped waiting for the remote. The kernel
// repeats a failed read at once, and its program must not wait twice.
type giveUps []giveUp

type giveUp struct {
	pages *roaring.Bitmap
	until time.Time
}

func (g *giveUps) add(pages *roaring.Bitmap) {
	now := time.Now()
	*g = slices.DeleteFunc(*g, func(old giveUp) bool { return !now.Before(old.until) })
	*g = append(*g, giveUp{pages, now.Add(repeatPatience)})
}

// deadlineFor reports whether a fetch of the pages is a repeat, and when it must end.
func (g *giveUps) deadlineFor(pages *roaring.Bitmap) (time.Time, bool) {
	for _, old := range slices.Backward(*g) {
		if time.Now().Before(old.until) && old.pages.Intersects(pages) {
			return old.until, true
		}
	}
	return time.Time{}, false
}
