package remote

import (
	"errors"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

// ErrUploadAgain means that a Commit named segments that can no longer be used, for
// example because garbage collection may have deleted them. The caller must upload the
// pages again. The error also wraps graft.ErrUnavailable.
//
// Clients recognize this error from a server by its text, so the text must not change.
var ErrUploadAgain = errors.New("must be uploaded again")

// A CommitKind says which operation made a commit.
type CommitKind uint8

// The kinds of commit.
const (
	KindWrite CommitKind = iota
	KindImport
	KindRestore
	KindFork
	KindDelete
)

// A Commit is an entry of a volume's log.
type Commit struct {
	// Snapshot is the volume after the commit.
	Snapshot     graft.Snapshot
	Kind         CommitKind
	Client       ClientID
	Time         time.Time
	ChangedPages uint64
}

// A CommitRequest is the argument of Metastore.Commit. Pages that it does not mention
// keep the content that they have in Base.
type CommitRequest struct {
	// Base is the snapshot that the changes were made on.
	Base graft.Snapshot
	// ID is the new commit's id. A repeated request must use the same id.
	ID     graft.CommitID
	Client ClientID
	// Kind is KindWrite or KindImport.
	Kind CommitKind
	// Length is the volume's new length in bytes. Pages beyond it become holes.
	Length int64
	// Segments hold the pages that were written. They come from WritePages.
	Segments []Segment
	// Holes are the pages that now read as zeros. It may be nil.
	Holes *roaring.Bitmap
	// Lost are the pages whose content the client could not save. They do not read as
	// zeros: reading such a page fails with graft.ErrGone until the page is written again.
	// It may be nil.
	Lost *roaring.Bitmap
}

// A RestoreRequest is the argument of Metastore.Restore.
type RestoreRequest struct {
	// Base is the snapshot that the new commit follows.
	Base graft.Snapshot
	// To is the earlier commit whose content is restored.
	To graft.LSN
	// ID is the new commit's id. A repeated request must use the same id.
	ID     graft.CommitID
	Client ClientID
}
