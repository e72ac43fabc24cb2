package index

import (
	"context"
	"slices"
	"sync"

	"graft/server/internal/bucket"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/parallel"
)

// A Writer merges a view's tail into its index. It writes only the parts that
// change, and shares the others with the old index.
type Writer struct {
	parts *bucket.Parts
	pin   *gcpin.Pin
	// partExtents is how many extents a new part gets. A part is split when it has
	// twice as many.
	partExtents int
	// relocated has the new places of pages that a checkpoint has copied to other
	// segments. Each extent has the LSN of the version that was copied.
	relocated []format.Extent

	mu sync.Mutex // guards replacements
	// replacements has the results for parts that no tail changes. A checkpoint
	// builds many roots that share such parts, and each is rewritten only once.
	replacements map[format.PartRef][]format.PartRef
}

// NewWriter returns a Writer that adds the parts it writes to pin. relocated is nil
// except in a checkpoint.
func NewWriter(parts *bucket.Parts, pin *gcpin.Pin, partExtents int, relocated []format.Extent) *Writer {
	return &Writer{parts: parts, pin: pin, partExtents: partExtents, relocated: relocated, replacements: map[format.PartRef][]format.PartRef{}}
}

// Build writes the parts of an index of v, and returns its root for the given floor
// number. Storing the root is up to the caller.
func (w *Writer) Build(ctx context.Context, v View, floor uint64) (*format.Root, error) {
	changes := extent.Flatten(v.Tail)
	refs := make([][]format.PartRef, len(v.Root.Parts))
	err := parallel.ForEach(ctx, len(refs), bucket.PartsAtOnce, func(ctx context.Context, i int) (err error) {
		refs[i], err = w.updatePart(ctx, v.Root, i, changes)
		return err
	})
	if len(refs) == 0 {
		refs = make([][]format.PartRef, 1)
		refs[0], err = w.writeParts(ctx, 0, extent.Overlay(changes, w.newPlaces(changes)))
	}
	return &format.Root{Floor: floor, Entry: v.Head(), Writers: v.Writers(), Data: v.Data(), Parts: slices.Concat(refs...)}, err
}

// updatePart returns the parts that replace a root's ith part, or that part itself.
func (w *Writer) updatePart(ctx context.Context, root *format.Root, i int, changes []format.Extent) ([]format.PartRef, error) {
	ref := root.Parts[i]
	span := root.PartSpan(i)
	changes = extent.AppendWithin(nil, changes, span)
	w.mu.Lock()
	refs, done := w.replacements[ref]
	w.mu.Unlock()
	if len(changes) == 0 && done {
		return refs, nil
	}
	refs = []format.PartRef{ref}
	if len(changes) == 0 && len(extent.Overlapping(w.relocated, span)) == 0 {
		return refs, nil
	}
	part, err := w.parts.Load(ctx, root, ref)
	if err != nil {
		return nil, err
	}
	if part.Unwritable != nil {
		return nil, part.Unwritable
	}
	extents := extent.Overlay(part.Extents, changes)
	if moved := w.newPlaces(extents); len(changes)+len(moved) > 0 {
		if refs, err = w.writeParts(ctx, span.First, extent.Overlay(extents, moved)); err != nil {
			return nil, err
		}
	}
	if len(changes) == 0 {
		w.mu.Lock()
		w.replacements[ref] = refs
		w.mu.Unlock()
	}
	return refs, nil
}

// newPlaces returns the new places of the extents that were relocated. A page that
// was overwritten after the relocated version has another LSN, and is left out.
func (w *Writer) newPlaces(extents []format.Extent) []format.Extent {
	var moved, candidates []format.Extent
	for _, e := range extents {
		candidates = extent.AppendWithin(candidates[:0], w.relocated, e.Span)
		for _, candidate := range candidates {
			if candidate.LSN == e.LSN {
				moved = append(moved, candidate)
			}
		}
	}
	return moved
}

// writeParts writes extents as parts of equal size, whose range starts at page first.
func (w *Writer) writeParts(ctx context.Context, first uint64, extents []format.Extent) ([]format.PartRef, error) {
	refs := make([]format.PartRef, max(len(extents)/w.partExtents, min(len(extents), 1)))
	return refs, parallel.ForEach(ctx, len(refs), bucket.PartsAtOnce, func(ctx context.Context, i int) error {
		piece := extents[i*len(extents)/len(refs) : (i+1)*len(extents)/len(refs)]
		ref := format.PartRef{ID: format.NewPartID(), First: piece[0].First}
		if i == 0 {
			ref.First = first
		}
		for _, e := range piece {
			ref.Newest = max(ref.Newest, e.LSN)
		}
		data := format.EncodePart(ref.ID, piece)
		began, err := w.parts.Write(ctx, ref.ID, data)
		if err != nil {
			return err
		}
		w.pin.Add(format.PartKey(ref.ID), began)
		ref.Size = uint64(len(data))
		refs[i] = ref
		return nil
	})
}
