package lite

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"graft"
	"graft/internal/pageset"
	"graft/internal/retry"
	"graft/internal/transport"
	"graft/remote"
)

// maxOutage is how long Commit goes on retrying after its first failure.
const maxOutage = 30 * time.Second

var outageBackoff = retry.Backoff{First: 100 * time.Millisecond, Max: 2 * time.Second, Jitter: 0.5}

// A ConflictError is the [graft.ErrConflict] that a transaction gets when another
// commit was made after it began. Nothing of the transaction was committed.
type ConflictError struct {
	// Base is the commit that the transaction began on.
	Base graft.Snapshot
}

func (e *ConflictError) Error() string {
	return fmt.Sprintf("%v: volume %s has moved on from commit %d", graft.ErrConflict, e.Base.Volume, e.Base.LSN)
}

// Unwrap returns [graft.ErrConflict].
func (e *ConflictError) Unwrap() error { return graft.ErrConflict }

// Commit makes the changes the volume's next commit, and returns the new snapshot once
// the commit is durable. If another commit came first, the error is a [*ConflictError].
// A transaction that changed nothing makes no commit, and returns its base.
//
// Commit retries through an outage of up to 30 seconds. After any error other than a
// conflict, the commit may or may not have been made. Call Commit again to find out: a
// transaction is never committed twice.
func (tx *Tx) Commit(ctx context.Context) (graft.Snapshot, error) {
	if tx.id.IsZero() {
		tx.id = graft.NewCommitID()
		if base := tx.Base(); len(tx.written) == 0 && tx.length == base.Length && tx.minLength == base.Length {
			tx.committed = &base
		} else {
			tx.writer = tx.client.borrowID()
		}
	}
	if tx.committed == nil && tx.conflict == nil {
		switch snapshot, err := tx.sendWithRetries(ctx); {
		case err == nil:
			tx.committed = &snapshot
		case errors.Is(err, graft.ErrConflict):
			tx.conflict = &ConflictError{Base: tx.Base()}
		default:
			return graft.Snapshot{}, err
		}
		tx.client.returnID(tx.writer)
	}
	if tx.conflict != nil {
		return graft.Snapshot{}, tx.conflict
	}
	return *tx.committed, nil
}

func (tx *Tx) sendWithRetries(ctx context.Context) (graft.Snapshot, error) {
	snapshot, err := retry.ThroughOutage(ctx, outageBackoff, maxOutage, func() (graft.Snapshot, error) { return tx.send(ctx) })
	if errors.Is(err, graft.ErrUnavailable) && ctx.Err() != nil {
		return graft.Snapshot{}, transport.Interrupted(ctx, err)
	}
	return snapshot, err
}

// send makes one attempt to commit. It uploads the pages again each time, because
// garbage collection may have deleted the segments of an earlier attempt.
func (tx *Tx) send(ctx context.Context) (snapshot graft.Snapshot, err error) {
	base := tx.Base()
	req := remote.CommitRequest{
		Base: base, ID: tx.id, Client: tx.writer, Length: tx.length,
		Holes: pageset.Range(pageset.Count(tx.minLength), pageset.Count(min(base.Length, tx.length))),
	}
	var pages []remote.Page
	for _, index := range slices.Sorted(maps.Keys(tx.written)) {
		if data := tx.written[index]; pageset.IsZero(data) {
			req.Holes.Add(uint32(index))
		} else {
			req.Holes.Remove(uint32(index))
			pages = append(pages, remote.Page{Index: index, Data: data})
		}
	}
	req.Segments, err = tx.client.remote.WritePages(ctx, base.Volume, remote.PagesOf(pages))
	if err != nil {
		return snapshot, err
	}
	return tx.client.remote.Commit(ctx, req)
}
