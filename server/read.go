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
	"graft/server/internal/format"
)

// ReadPages implements remote.Pagestore.
func (s *Server) ReadPages(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, each func(remote.Page) error) (int64, error) {
	if at.LSN == 0 || pages == nil || pages.IsEmpty() {
		return 0, nil
	}
	v := s.acquire(at.Volume)
	defer v.release()
	r := &read{volume: v, at: at, left: pages.Clone(), each: each}

	// A snapshot never changes, so a state that has it need not be fresh. One
	// that seems to contradict it must be.
	st := v.current()
	if st != nil && (st.deleted() || at.LSN > st.lsn()) {
		st = nil
	}
	err := v.attempt(ctx, st, func(st *state) error { return r.run(ctx, st) })
	if st != nil && r.failed == nil && errors.Is(err, graft.ErrDiverged) {
		err = v.attempt(ctx, nil, func(st *state) error { return r.run(ctx, st) })
	}
	if r.failed != nil {
		return r.downloaded, r.failed
	}
	return r.downloaded, vanished(at, err)
}

// A read is one call of ReadPages, over all its attempts.
type read struct {
	*volume
	at   graft.Snapshot
	each func(remote.Page) error
	// left has the pages that have not been delivered.
	left       *roaring.Bitmap
	downloaded int64
	// failed is the error of each, which must not be taken for one of ours.
	failed error
}

var errCallerFailed = errors.New("the caller stopped the read")

func (r *read) run(ctx context.Context, st *state) error {
	// Below the floor, the floor's index has the pages that have not changed since.
	if r.at.LSN > st.lsn() {
		return divergedError(r.at)
	}
	w, err := r.viewAt(ctx, st, max(r.at.LSN, st.oldest()))
	if err != nil {
		return err
	}
	length := r.at.Length
	if w.lsn() > r.at.LSN {
		err = r.checkHistory(ctx, st, r.at)
	} else if length = w.head().Snapshot.Length; !w.isAt(r.at) {
		err = divergedError(r.at)
	}
	if err != nil {
		return err
	}
	var givenUp, lost uint64
	wanted := pageset.Within(r.left, 0, pageset.Count(min(max(length, 0), graft.MaxLength)))
	giveBack, err := borrow(ctx, setCost(r.left)+countRuns(wanted)*spanCost)
	if err != nil {
		return err
	}
	defer giveBack()
	err = r.walk(ctx, w, spansOf(wanted), func(batch []format.Extent) error {
		batch = slices.DeleteFunc(batch, func(e format.Extent) bool {
			if e.LSN > r.at.LSN {
				givenUp += e.Len()
			} else if e.Content == format.Lost {
				lost += e.Len()
			}
			return e.LSN > r.at.LSN || e.Content != format.Data
		})
		n, err := r.readExtents(ctx, batch, r.deliver)
		r.downloaded += n
		return err
	})
	switch {
	case err != nil:
		return err
	case givenUp > 0:
		return fmt.Errorf("%d pages of commit %d are %w", givenUp, r.at.LSN, st.floorError())
	case lost > 0:
		return fmt.Errorf("%d pages of commit %d are %w: they were lost before they could be saved", lost, r.at.LSN, graft.ErrGone)
	}
	return nil
}

func (r *read) deliver(page remote.Page) error {
	if r.failed == nil {
		r.left.Remove(uint32(page.Index))
		r.failed = r.each(page)
	}
	if r.failed != nil {
		return errCallerFailed
	}
	return nil
}
