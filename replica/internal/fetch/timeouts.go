package replica

import (
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
)

const (
	// repeatPatience is how long the repeat of a failed read waits.
	repeatPatience = time.Second
	// repeatsFor has room for the two repeats that a fault on a mapping makes.
	repeatsFor = 2 * repeatPatience
)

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
	*g = append(*g, giveUp{pages, now.Add(repeatsFor)})
}

// covers reports whether a fetch of the pages is a repeat.
func (g *giveUps) covers(pages *roaring.Bitmap) bool {
	return slices.ContainsFunc(*g, func(old giveUp) bool { return time.Now().Before(old.until) && old.pages.Intersects(pages) })
}
