package remote

import (
	"context"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

// A Pagestore uploads and downloads the contents of pages.
type Pagestore interface {
	// WritePages uploads pages, and returns the segments that hold them. The pages become
	// part of the volume only when a Commit names those segments. If WritePages fails, it
	// still returns the segments that were stored, so that the caller need not upload
	// their pages again.
	//
	// The pages must be in ascending order, with no page twice. WritePages iterates over
	// them once, and not after it has returned. It is done with a page's bytes when it
	// asks for the next page, so the caller may reuse one buffer.
	//
	// WritePages uses bounded memory however many pages there are, and concurrent calls
	// may share segments. It reports its progress to the context's Meter.
	WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[Page, error]) ([]Segment, error)

	// ReadPages downloads the given pages of a snapshot, and returns how many bytes it
	// downloaded. It calls each once for every page that holds data, and skips holes. The
	// calls come in any order, but never concurrently. A page's bytes are valid only until
	// each returns.
	//
	// If the snapshot is older than the floor, ReadPages can still serve the pages that
	// did not change between the snapshot and the floor. If some pages are no longer
	// stored, it delivers all the others and then fails with graft.ErrGone.
	ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(Page) error) (int64, error)
}

// A Segment is the result of an upload: it says in which stored object WritePages put
// some of the pages.
type Segment struct {
	ID SegmentID
	// Receipt is signed, and says where in the object the pages are. The caller
	// passes it on to Commit unchanged; only the metastore reads it.
	Receipt []byte
	// Pages tells the caller of WritePages which pages were stored. Several segments may
	// have the same set, which means that together they hold those pages. Commit ignores
	// this field.
	Pages *roaring.Bitmap
}

// A PageRedirector is a Remote that may name another Remote, such as a backup, from
// which to read a volume's pages.
type PageRedirector interface {
	PageSource(graft.VolumeID) Remote
}
