package server

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/memory"
	"graft/server/internal/volume"
)

// ReadPages implements remote.Pagestore.
func (s *Server) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	if at.LSN == 0 || pages == nil || pages.IsEmpty() {
		return 0, nil
	}
	v := s.volumes.Acquire(at.Volume)
	defer s.volumes.Release(v)
	r := &pageRead{at: at, remaining: pages.Clone(), each: each}
	attempt := func(st *volume.State) error { return s.readRemaining(ctx, v, st, r) }

	// A snapshot never changes, so a cached state that has it needs no sync. But if the
	// cached state contradicts the snapshot, only a fresh state can show which is wrong.
	st := v.Cached()
	if st != nil && (st.Deleted() || at.LSN > st.LSN()) {
		st = nil
	}
	err := v.Attempt(ctx, st, attempt)
	if st != nil && r.eachErr == nil && errors.Is(err, graft.ErrDiverged) {
		err = v.Attempt(ctx, nil, attempt)
	}
	if r.eachErr != nil {
		return r.downloaded, r.eachErr
	}
	return r.downloaded, divergedIfNoVolume(at, err)
}

// A pageRead is the progress of one call of ReadPages, over all its attempts.
type pageRead struct {
	at   graft.Snapshot
	each func(remote.Page) error
	// remaining has the pages that have not been delivered.
	remaining  *roaring.Bitmap
	downloaded int64
	// eachErr is the error that each returned. It is kept apart, so that it cannot
	// cause another attempt.
	eachErr error
}

var errCallerFailed = errors.New("the caller stopped the read")

func (r *pageRead) deliver(page remote.Page) error {
	if r.eachErr == nil {
		r.remaining.Remove(uint32(page.Index))
		r.eachErr = r.each(page)
	}
	if r.eachErr != nil {
		return errCallerFailed
	}
	return nil
}

// readRemaining is one attempt at a read. It delivers every page that it can before it
// reports those that are gone.
func (s *Server) readRemaining(ctx context.Context, v *volume.Volume, st *volume.State, r *pageRead) error {
	if r.at.LSN > st.LSN() {
		return divergedError(r.at)
	}
	// For a snapshot below the floor, the floor's view has the pages that have not
	// changed since.
	view, err := v.ViewAt(ctx, st, max(r.at.LSN, st.Oldest()))
	if err != nil {
		return err
	}
	length := r.at.Length
	switch {
	case view.LSN() > r.at.LSN:
		if err := checkInHistory(ctx, v, st, r.at); err != nil {
			return err
		}
	case view.IsAt(r.at):
		length = view.Head().Snapshot.Length
	default:
		return divergedError(r.at)
	}
	var dropped, lost uint64
	wanted := pageset.Within(r.remaining, 0, pageset.Count(min(max(length, 0), graft.MaxLength)))
	giveBack, err := memory.Borrow(ctx, memory.SetCost(r.remaining)+countRuns(wanted)*memory.SpanCost)
	if err != nil {
		return err
	}
	defer giveBack()
	err = s.index.Walk(ctx, view, extent.SpansOf(wanted), func(batch []format.Extent) error {
		batch = slices.DeleteFunc(batch, func(e format.Extent) bool {
			if e.LSN > r.at.LSN {
				dropped += e.Len()
			} else if e.Content == format.Lost {
				lost += e.Len()
			}
			return e.LSN > r.at.LSN || e.Content != format.Data
		})
		n, err := s.segments.ReadExtents(ctx, batch, r.deliver)
		r.downloaded += n
		return err
	})
	switch {
	case err != nil:
		return err
	case dropped > 0:
		return fmt.Errorf("%d pages of commit %d are %w", dropped, r.at.LSN, st.FloorError())
	case lost > 0:
		return fmt.Errorf("%d pages of commit %d are %w: they were lost before they could be saved", lost, r.at.LSN, graft.ErrGone)
	}
	return nil
}
