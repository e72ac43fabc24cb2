package server

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"graft"
	"graft/internal/objstore"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format"
)

// livePercent is the share of its pages that a segment must have in use to be
// left as it is.
const livePercent = 80

// Checkpoint implements remote.Keeper.
func (s *Server) Checkpoint(ctx context.Context, id graft.VolumeID, at graft.Point) (graft.LSN, error) {
	floor, _, err := s.checkpoint(ctx, id, at, false)
	return floor, err
}

// checkpoint also reports whether the floor rose, or in a dry run would.
func (s *Server) checkpoint(ctx context.Context, id graft.VolumeID, at graft.Point, dryRun bool) (floor graft.LSN, rose bool, err error) {
	v := s.acquire(id)
	defer v.release()
	err = v.attempt(ctx, nil, func(st *state) error {
		floor = st.oldest()
		target, err := v.resolve(ctx, st, at)
		if errors.Is(err, graft.ErrGone) || errors.Is(err, errBeforeFirst) {
			return nil
		}
		if err != nil || target.Snapshot.LSN <= floor {
			return err
		}
		// Another attempt must not chase a writer.
		at, rose = graft.Point{LSN: target.Snapshot.LSN}, true
		if dryRun {
			return nil
		}
		if err := v.raiseFloor(ctx, st, at.LSN); err != nil {
			return err
		}
		// The next attempt takes in the new floor, and finds nothing left to do.
		return errStale
	})
	return floor, rose, err
}

// raiseFloor writes new segments, then parts, then roots under the next floor's
// number, and last that floor. Until then nothing has changed for anyone else.
func (v *volume) raiseFloor(ctx context.Context, st *state, lsn graft.LSN) error {
	if _, err := v.writableStore(ctx); err != nil {
		return err
	}
	base, err := v.viewAt(ctx, st, lsn)
	if err != nil {
		return err
	}
	if err := cmp.Or(st.unwritable(st.view), st.unwritable(base)); err != nil {
		return err
	}
	w := v.newIndexWriter()
	defer w.keep(ctx)()
	if w.moved, err = v.repack(ctx, base, w.lease); err != nil {
		return err
	}
	// Repacking takes time, in which a writer may have gone far.
	fresh, err := v.sync(ctx)
	if err != nil {
		return err
	}
	if fresh.floor.Number != st.floor.Number || fresh.deleted() || fresh.lsn() < lsn || v.checkHistory(ctx, fresh, base.head().Snapshot) != nil {
		return errStale
	}
	roots, err := v.carryIndexes(ctx, fresh, base, w)
	if err == nil {
		err = w.finish(ctx, v, fresh, roots...)
	}
	if err != nil {
		return err
	}
	floor := &format.Floor{Number: st.floor.Number + 1, Entry: base.head(), Writers: base.writers()}
	if err := v.store.Create(ctx, floor.Key(), floor.Encode()); !errors.Is(err, objstore.ErrObjectExists) {
		return err
	}
	return nil
}

// carriedRoots bounds the indexes between the floor and the newest commit that
// a checkpoint takes along. Without them, reading the past would mean reading
// every commit since the floor.
const carriedRoots = 64

// carryIndexes builds the indexes that are valid under the next floor.
func (v *volume) carryIndexes(ctx context.Context, st *state, base view, w *indexWriter) ([]*format.Root, error) {
	var between []format.RootRef
	spacing := max(graft.LSN(v.opts.IndexCommits), (st.lsn()-base.lsn())/carriedRoots)
	if last := st.lsn(); last-base.lsn() > spacing {
		err := v.eachRoot(ctx, st.floor.Number, func(ref format.RootRef) bool {
			if ref.LSN > base.lsn() && ref.LSN+spacing <= last {
				between, last = append(between, ref), ref.LSN
			}
			return ref.LSN > base.lsn()
		})
		if err != nil {
			return nil, err
		}
	}
	var roots []*format.Root
	carry := func(source view) error {
		if source.root.Unwritable != nil {
			return source.root.Unwritable
		}
		root, err := w.build(ctx, source, st.floor.Number+1)
		roots = append(roots, root)
		return err
	}
	err := carry(base)
	for i := 0; err == nil && i < len(between); i++ {
		var root *format.Root
		if root, err = v.readRoot(ctx, between[i]); err == nil {
			err = carry(view{root: root})
		}
	}
	if err == nil && st.lsn() > base.lsn() {
		err = carry(st.view)
	}
	return roots, err
}

// repack copies the pages that base has in sparse segments, and returns their new
// places.
func (v *volume) repack(ctx context.Context, base view, l *lease) ([]format.Extent, error) {
	live := map[format.SegmentRef]uint64{}
	err := v.walk(ctx, base, []format.Span{allPages}, func(batch []format.Extent) error {
		for _, e := range batch {
			live[e.Frame.Segment] += e.Len()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	sparse, err := v.find(ctx, base, []format.Span{allPages}, func(e format.Extent) bool {
		return e.Content == format.Data && 100*live[e.Frame.Segment] < livePercent*uint64(e.Frame.Segment.Pages)
	})
	if err != nil {
		return nil, err
	}
	written, err := v.upload(ctx, v.id, l, v.inOrder(ctx, sparse))
	if err != nil {
		return nil, err
	}
	places := slices.Concat(written...)
	var moved []format.Extent
	for _, e := range sparse {
		start := len(moved)
		moved = appendWithin(moved, places, e.Span)
		for i := start; i < len(moved); i++ {
			moved[i].LSN = e.LSN
		}
	}
	return moved, nil
}

// repackExtents is how many extents are read together: 8 MiB as we write them.
const repackExtents = 256

// inOrder yields the pages of extents that hold data.
func (s *Server) inOrder(ctx context.Context, extents []format.Extent) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		var pages []pageset.Index
		var data []byte
		for window := range slices.Chunk(extents, repackExtents) {
			pages = pages[:0]
			for _, e := range window {
				for page := e.First; page < e.End; page++ {
					pages = append(pages, pageset.Index(page))
				}
			}
			data = slices.Grow(data[:0], len(pages)*graft.PageSize)
			slot := func(i int) []byte { return data[i*graft.PageSize : (i+1)*graft.PageSize] }
			_, err := s.readExtents(ctx, slices.Clone(window), func(p remote.Page) error {
				i, _ := slices.BinarySearch(pages, p.Index)
				copy(slot(i), p.Data)
				return nil
			})
			if err != nil {
				yield(remote.Page{}, err)
				return
			}
			for i, page := range pages {
				if !yield(remote.Page{Index: page, Data: slot(i)}, nil) {
					return
				}
			}
		}
	}
}
