package remote

import (
	"context"
	"time"

	"graft"
)

// Maintenance has the operations that limit and check what a remote stores.
type Maintenance interface {
	// Checkpoint drops the history before a point: the commit at that point becomes the
	// floor. It returns the floor. A point before the current floor changes nothing.
	Checkpoint(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.LSN, error)

	// Collect runs garbage collection, which deletes the objects that no volume needs.
	Collect(ctx context.Context, req CollectRequest, progress Progress) (Collected, error)

	// Verify reads every object that the volume's kept commits need. It returns one line
	// of text for each object that is damaged or missing.
	Verify(ctx context.Context, volume graft.VolumeID, progress Progress) ([]string, error)
}

// A CollectRequest holds the settings of one garbage collection.
type CollectRequest struct {
	// Grace is how long an object must have been marked as unused before it is deleted.
	// The delay protects objects that a writer has uploaded but not yet committed.
	Grace time.Duration
	// Keep is how much history to keep. If it is not nil, every volume is first
	// checkpointed at that age.
	Keep *time.Duration
	// DryRun reports what would be done, and changes nothing.
	DryRun bool
}

// Collected says what a garbage collection did, or in a dry run would do.
type Collected struct {
	// Checkpointed counts the volumes whose floor was raised because of Keep.
	Checkpointed   int
	DeletedObjects int
	DeletedBytes   int64
	// WaitingObjects counts the segments, index objects and commits that were kept only
	// because their grace period has not passed yet.
	WaitingObjects int
	WaitingBytes   int64
}

// A Progress is called to report how much of a long operation is done. It may be nil.
type Progress func(done, total int64)

// Report calls p unless it is nil.
func (p Progress) Report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}
