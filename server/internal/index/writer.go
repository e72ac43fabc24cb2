package server

import (
	"context"
	"errors"
	"slices"
	"sync"

	"graft/internal/objstore"
	"graft/server/internal/format"
)

// An indexWriter folds tails into indexes. It writes only the parts that change.
type indexWriter struct {
	*lease
	// moved has the new places of pages that were repacked, with the LSN of the
	// version that was.
	moved []format.Extent

	mu sync.Mutex // guards relocated
	// relocated has what became of the parts that only moved changes, as many
	// roots share them.
	relocated map[format.PartRef][]format.PartRef
}

func (s *Server) newIndexWriter() *indexWriter {
	return &indexWriter{lease: s.newLease(), relocated: map[format.PartRef][]format.PartRef{}}
}

// build writes the parts of an index of v, and returns its root.
func (w *indexWriter) build(ctx context.Context, v view, floor uint64) (*format.Root, error) {
	changes := flatten(v.tail)
	refs := make([][]format.PartRef, len(v.root.Parts))
	err := inParallel(ctx, len(refs), partsAtOnce, func(ctx context.Context, i int) (err error) {
		refs[i], err = w.update(ctx, v.root, i, changes)
		return err
	})
	if len(refs) == 0 {
		refs = make([][]format.PartRef, 1)
		refs[0], err = w.writeParts(ctx, 0, overlay(changes, w.moves(changes)))
	}
	return &format.Root{Floor: floor, Entry: v.head(), Writers: v.writers(), Data: v.data(), Parts: slices.Concat(refs...)}, err
}

// update returns what replaces a root's ith part.
func (w *indexWriter) update(ctx context.Context, root *format.Root, i int, changes []format.Extent) ([]format.PartRef, error) {
	ref, span := root.Parts[i], root.PartSpan(i)
	changes = appendWithin(nil, changes, span)
	w.mu.Lock()
	refs, done := w.relocated[ref]
	w.mu.Unlock()
	if len(changes) == 0 && done {
		return refs, nil
	}
	refs = []format.PartRef{ref}
	if len(changes) == 0 && len(touching(w.moved, span)) == 0 {
		return refs, nil
	}
	part, err := w.loadPart(ctx, root, ref)
	if err != nil {
		return nil, err
	}
	if part.Unwritable != nil {
		return nil, part.Unwritable
	}
	extents := overlay(part.Extents, changes)
	if moves := w.moves(extents); len(changes)+len(moves) > 0 {
		if refs, err = w.writeParts(ctx, span.First, overlay(extents, moves)); err != nil {
			return nil, err
		}
	}
	if len(changes) == 0 {
		w.mu.Lock()
		w.relocated[ref] = refs
		w.mu.Unlock()
	}
	return refs, nil
}

// moves returns the new places of those extents whose version was repacked.
func (w *indexWriter) moves(extents []format.Extent) []format.Extent {
	var moves, found []format.Extent
	for _, e := range extents {
		found = appendWithin(found[:0], w.moved, e.Span)
		for _, m := range found {
			if m.LSN == e.LSN {
				moves = append(moves, m)
			}
		}
	}
	return moves
}

// writeParts writes extents as parts of even size, which answer from page first on.
func (w *indexWriter) writeParts(ctx context.Context, first uint64, extents []format.Extent) ([]format.PartRef, error) {
	refs := make([]format.PartRef, max(len(extents)/w.opts.PartExtents, min(len(extents), 1)))
	return refs, inParallel(ctx, len(refs), partsAtOnce, func(ctx context.Context, i int) error {
		piece := extents[i*len(extents)/len(refs) : (i+1)*len(extents)/len(refs)]
		ref := format.PartRef{ID: format.NewPartID(), First: piece[0].First}
		if i == 0 {
			ref.First = first
		}
		for _, e := range piece {
			ref.Newest = max(ref.Newest, e.LSN)
		}
		key, data, began := format.PartKey(ref.ID), format.EncodePart(ref.ID, piece), w.now()
		if err := w.ensure(ctx, key, data); err != nil {
			return err
		}
		w.add(key, began)
		w.parts.keep(ref.ID, data)
		ref.Size = uint64(len(data))
		refs[i] = ref
		return nil
	})
}

// check comes right before a root that was built from st is written. While st's
// floor stands, all that the root has from st is referenced.
func (w *indexWriter) check(ctx context.Context, v *volume, st *state) error {
	return together(
		func() error { return v.checkFloor(ctx, st) },
		func() error { return v.checkStored(ctx, st) },
		func() error { return w.confirm(ctx) },
	)
}

// finish writes roots that were built from st. Any root that is there already
// describes the same commit, and will do.
func (w *indexWriter) finish(ctx context.Context, v *volume, st *state, roots ...*format.Root) error {
	if err := w.check(ctx, v, st); err != nil {
		return err
	}
	return inParallel(ctx, len(roots), tailAtOnce, func(ctx context.Context, i int) error {
		if err := w.publish(ctx, roots[i].Ref().Key(), roots[i].Encode()); !errors.Is(err, objstore.ErrObjectExists) {
			return err
		}
		return nil
	})
}
