// Package remote is the one interface to the place where volumes live: a
// directory, a bucket or a server.
//
// Every call is safe for concurrent use, has a deadline on progress, and
// retries briefly before it fails with graft.ErrUnavailable; waiting out an
// outage is the caller's choice. Errors wrap the kinds of package graft.
// Bitmaps hold page indexes. A call neither changes nor keeps those that it is
// given, and the caller owns those that it gets.
package remote

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// ErrUploadAgain marks the graft.ErrUnavailable of a Commit whose segments are
// of no use any more. A server sends it as these words, so they must not change.
var ErrUploadAgain = errors.New("must be uploaded again")

// A Remote holds volumes.
type Remote interface {
	Metastore
	Pagestore
	Keeper
	Close() error
}

// A Metastore names volumes and orders their commits.
type Metastore interface {
	// Create makes an empty volume; name may be empty. The caller picks the
	// id, so that a repeated call finds its own work and succeeds.
	Create(ctx context.Context, id graft.VolumeID, name string) (Volume, error)

	// Lookup finds a volume by its id or its name.
	Lookup(ctx context.Context, idOrName string) (Volume, error)

	// List returns the volumes that are not deleted, by name and then id.
	List(ctx context.Context) ([]Listing, error)

	// Snapshot returns the volume at a point. One below the floor is a
	// *graft.FloorError, and one that has not come yet graft.ErrNotFound.
	Snapshot(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.Snapshot, error)

	// PullGraft returns what changed since a snapshot. It works across a
	// floor. A snapshot that is not of this history is graft.ErrDiverged.
	PullGraft(ctx context.Context, req PullRequest) (Graft, error)

	// PullCommits returns the commits from first to last, oldest first. A zero
	// first is the floor, and a zero last the newest commit.
	PullCommits(ctx context.Context, volume graft.VolumeID, first, last graft.LSN) ([]Commit, error)

	// Commit appends to the log if req.Base is the newest commit, and fails
	// with graft.ErrConflict if another commit follows it. Repeating a request
	// that took effect returns its snapshot again.
	Commit(ctx context.Context, req CommitRequest) (graft.Snapshot, error)

	// Successor returns the commit that follows base, so that a client can
	// learn the outcome of a Commit whose answer it never got. It returns base
	// while none follows. Where the successor lies below the floor and is not
	// known to be this client's, it fails with graft.ErrConflict.
	Successor(ctx context.Context, base graft.Snapshot, client ClientID) (graft.Snapshot, error)

	// Fork makes a volume that shares its parent's pages, and returns it with
	// its first snapshot. A repeated call returns what the first one made, also
	// where one of the two is from LSN 0. If the first died half way and was
	// collected, the id is spent: graft.ErrDeleted.
	Fork(ctx context.Context, req ForkRequest) (Volume, graft.Snapshot, error)

	// Restore commits the content of an earlier commit, moving no page. It
	// conflicts and repeats as Commit does.
	Restore(ctx context.Context, req RestoreRequest) (graft.Snapshot, error)

	// Delete ends the volume's history and frees its name. Forks live on.
	Delete(ctx context.Context, volume graft.VolumeID, client ClientID) error
}

// A Pagestore stores and finds pages.
type Pagestore interface {
	// WritePages uploads pages for a later Commit. They must ascend, none
	// twice. A page's bytes are read only until the sequence is resumed, and
	// the sequence is run once, and no longer than the call. Memory is bounded
	// however many pages there are, and calls that overlap share segments.
	// With an error it returns the segments that have landed. It reports to the
	// context's Meter.
	WritePages(ctx context.Context, volume graft.VolumeID, pages iter.Seq2[Page, error]) ([]Segment, error)

	// ReadPages calls each, in any order but never concurrently, once for
	// every one of the pages that is no hole in the snapshot. The bytes are
	// valid until each returns. It reports how many bytes it downloaded.
	//
	// Below the floor it serves the pages that have not changed since. When
	// some pages are gone it still delivers the others, and then fails with
	// graft.ErrGone.
	ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(Page) error) (int64, error)
}

// A Keeper bounds and checks what a remote stores.
type Keeper interface {
	// Checkpoint makes the commit at a point the oldest one that is kept, and
	// returns the floor. A point below the floor changes nothing.
	Checkpoint(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.LSN, error)

	// Collect deletes what no volume needs.
	Collect(ctx context.Context, req CollectRequest, progress Progress) (Collected, error)

	// Verify reads all that the volume's kept commits need, and returns one
	// line for each damaged or missing object.
	Verify(ctx context.Context, volume graft.VolumeID, progress Progress) ([]string, error)
}

// A Volume is what never changes about a volume.
type Volume struct {
	ID   graft.VolumeID
	Name string
	// Parent is the volume that this one was forked from, if any.
	Parent graft.VolumeID
	// Owner is the volume whose tokens also cover this fork, if any.
	Owner graft.VolumeID
}

// A Listing is a volume with its newest snapshot.
type Listing struct {
	Volume Volume
	Head   graft.Snapshot
}

// A Page is graft.PageSize bytes. Those beyond the volume's length are zeros.
type Page struct {
	Index pageset.Index
	Data  []byte
}

// A Segment says where WritePages put some of the pages.
type Segment struct {
	ID SegmentID
	// Frames is read by the metastore alone.
	Frames []byte
	// Pages is set by WritePages, for its caller. Several segments may have the
	// same set, which they then hold between them.
	Pages *roaring.Bitmap
}

// A PullRequest asks what changed since a snapshot.
type PullRequest struct {
	// From is what the caller has. With only its Volume set, the answer lists
	// every page that holds data.
	From graft.Snapshot
	// To is the commit to go to, or zero for the newest.
	To graft.LSN
	// Wait is how long to wait for a commit when From is the newest.
	Wait time.Duration
	// Poll is how often a store is asked while waiting; zero suits its kind.
	Poll time.Duration
	// WithPages says that the caller expects to read what has changed.
	WithPages bool
}

// A Graft is the difference between two snapshots. With no news, To is the
// request's From. Its bitmaps are never nil.
type Graft struct {
	To graft.Snapshot
	// Changed has at least the pages that differ, among them those that became
	// holes or were cut off.
	Changed *roaring.Bitmap
	// Data has those of Changed that are no holes in To.
	Data *roaring.Bitmap
	// Pages may have some of Data, if the request was WithPages and that saves
	// a round trip.
	Pages []Page
}

// A CommitKind says how a commit came about.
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
	Snapshot     graft.Snapshot
	Kind         CommitKind
	Client       ClientID
	Time         time.Time
	ChangedPages uint64
}

// A CommitRequest is a change to Base. Pages at and beyond Length become holes.
type CommitRequest struct {
	Base   graft.Snapshot
	ID     graft.CommitID
	Client ClientID
	// Kind is KindWrite or KindImport.
	Kind     CommitKind
	Length   int64
	Segments []Segment
	// Holes are the pages that now read as zeros. It may be nil.
	Holes *roaring.Bitmap
	// Lost are pages whose content could not be saved. They are no holes, and
	// reading one is graft.ErrGone until it is written again. It may be nil.
	Lost *roaring.Bitmap
}

// A ForkRequest asks for a new volume.
type ForkRequest struct {
	// From is the fork's content, which becomes its commit 1. At LSN 0 the
	// fork is empty and has no commit; that also works on a deleted parent.
	From   graft.Snapshot
	ID     graft.VolumeID
	Name   string
	Client ClientID
	// Owner becomes the fork's Volume.Owner. A server sets it from the token.
	Owner graft.VolumeID
}

// A RestoreRequest asks for a commit on Base with the content of commit To.
type RestoreRequest struct {
	Base   graft.Snapshot
	To     graft.LSN
	ID     graft.CommitID
	Client ClientID
}

// A CollectRequest sets up one garbage collection.
type CollectRequest struct {
	// Grace is how long an object must have been marked before it is deleted.
	Grace time.Duration
	// Keep, if not nil, first checkpoints every volume at that age.
	Keep   *time.Duration
	DryRun bool
}

// Collected is what a collection did, or in a dry run would do.
type Collected struct {
	Checkpointed   int
	DeletedObjects int
	DeletedBytes   int64
	// WaitingObjects are marked, but their grace has not passed.
	WaitingObjects int
	WaitingBytes   int64
}

// Progress is told how much of some long work is done. It may be nil.
type Progress func(done, total int64)

// Report calls p unless it is nil.
func (p Progress) Report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}
