package remote

import (
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

// A PullRequest is the argument of Metastore.PullGraft.
type PullRequest struct {
	// From is the snapshot that the caller has. If only its Volume is set, the graft lists
	// every page that holds data.
	From graft.Snapshot
	// To is the commit to compare From with. Zero means the newest commit.
	To graft.LSN
	// Wait is how long to wait for a new commit if From is already the newest.
	Wait time.Duration
	// Poll is how often to check the store for a new commit during that wait. Zero picks
	// an interval that suits the kind of store.
	Poll time.Duration
	// WithPages says that the caller expects to read the changed pages, so the remote may
	// send their contents along.
	WithPages bool
}

// A Graft is the difference between two snapshots. Its bitmaps are never nil.
type Graft struct {
	// To is the newer snapshot. If there is no new commit, it is the request's From.
	To graft.Snapshot
	// Changed has every page that differs, and may have more. That includes pages that
	// became holes or were truncated away.
	Changed *roaring.Bitmap
	// Data has the pages of Changed that hold data in To. The others are holes.
	Data *roaring.Bitmap
	// Pages may have the contents of some pages of Data, if the request set WithPages and
	// sending them saves a round trip.
	Pages []Page
}
