package lite

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
)

// outage is how long Commit goes on trying to learn its outcome.
const outage = 30 * time.Second

// A ConflictError is the [graft.ErrConflict] of a transaction that another
// commit came before. Nothing of the transaction was committed.
type ConflictError struct {
	// Base is the commit that the transaction began on.
	Base graft.Snapshot
}

func (e *ConflictError) Error() string {
	return fmt.Sprintf("%v: volume %s has moved on from commit %d", graft.ErrConflict, e.Base.Volume, e.Base.LSN)
}

// Unwrap returns [graft.ErrConflict].
func (e *ConflictError) Unwrap() error { return graft.ErrConflict }

// Commit makes the changes the volume's next commit, and returns it once it is
// durable. If another commit came first, the error is a [*ConflictError]. A
// transaction that changed nothing makes no commit, and returns its base.
//
// Commit waits out an outage of 30 seconds. After any error but a conflict the
// commit may or may not have been made. Call Commit again to settle that: a
// transaction is never committed twice.
func (tx *Tx) Commit(ctx context.Context) (graft.Snapshot, error) {
	if tx.id.IsZero() {
		tx.id = graft.NewCommitID()
		if base := tx.Base(); len(tx.written) == 0 && tx.length == base.Length && tx.kept == base.Length {
			tx.committed = &base
		} else {
			tx.writer = tx.client.borrowID()
		}
	}
	if tx.committed == nil && tx.conflict == nil {
		switch snapshot, err := tx.persist(ctx); {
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

func (tx *Tx) persist(ctx context.Context) (graft.Snapshot, error) {
	pauses := backoff.ExponentialBackOff{InitialInterval: 100 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 2 * time.Second}
	var giveUp time.Time
	for {
		snapshot, err := tx.send(ctx)
		if giveUp.IsZero() {
			giveUp = time.Now().Add(outage)
		}
		if !errors.Is(err, graft.ErrUnavailable) || time.Now().After(giveUp) {
			return snapshot, err
		}
		select {
		case <-time.After(pauses.NextBackOff()):
		case <-ctx.Done():
			return graft.Snapshot{}, transport.Ended(ctx, err)
		}
	}
}

// send uploads the pages at every try, as a commit may name only fresh segments.
func (tx *Tx) send(ctx context.Context) (snapshot graft.Snapshot, err error) {
	base := tx.Base()
	req := remote.CommitRequest{
		Base: base, ID: tx.id, Client: tx.writer, Length: tx.length,
		Holes: pageset.Range(pageset.Count(tx.kept), pageset.Count(min(base.Length, tx.length))),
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
	if req.Segments, err = tx.client.remote.WritePages(ctx, base.Volume, remote.PagesOf(pages)); err != nil {
		return snapshot, err
	}
	return tx.client.remote.Commit(ctx, req)
}
