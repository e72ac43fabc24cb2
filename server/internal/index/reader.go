package index

import (
	"context"
	"slices"
	"sort"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/server/internal/bucket"
	"graft/server/internal/extent"
	"graft/server/internal/format"
	"graft/server/internal/memory"
	"graft/server/internal/parallel"
)

// A Reader looks up pages in views, and loads the parts that this takes.
type Reader struct{ parts *bucket.Parts }

// NewReader returns a Reader that loads parts from the given cache.
func NewReader(parts *bucket.Parts) Reader { return Reader{parts} }

// Walk calls each with the view's extents within the spans. They come in unordered
// batches, which each may keep and change. Pages that have always been holes are
// left out.
func (r Reader) Walk(ctx context.Context, v View, spans []format.Span, each func([]format.Extent) error) error {
	deliver := func(batch []format.Extent) error {
		giveBack, err := memory.Borrow(ctx, int64(cap(batch))*memory.ExtentBytes)
		if err != nil {
			return err
		}
		defer giveBack()
		return each(batch)
	}
	var batch []format.Extent
	for i := len(v.Tail) - 1; i >= 0 && len(spans) > 0; i-- {
		var found []format.Extent
		found, spans = extent.Pick(v.Tail[i].Extents, spans)
		batch = append(batch, found...)
	}
	for numbers := range slices.Chunk(partsOverlapping(v.Root, spans), bucket.PartsAtOnce) {
		parts, err := r.loadParts(ctx, v.Root, numbers)
		if err != nil {
			return err
		}
		for i, part := range parts {
			found, _ := extent.Pick(part.Extents, spansOverlapping(spans, v.Root.PartSpan(numbers[i])))
			batch = append(batch, found...)
		}
		if err := deliver(batch); err != nil {
			return err
		}
		batch = nil
	}
	if len(batch) == 0 {
		return nil
	}
	return deliver(batch)
}

// Find returns, in order, the view's extents within the spans that keep accepts.
func (r Reader) Find(ctx context.Context, v View, spans []format.Span, keep func(format.Extent) bool) ([]format.Extent, error) {
	var found []format.Extent
	err := r.Walk(ctx, v, spans, func(batch []format.Extent) error {
		batch = slices.DeleteFunc(batch, func(e format.Extent) bool { return !keep(e) })
		found = append(found, batch...)
		return memory.Reserve(ctx, int64(len(batch))*memory.ExtentCost)
	})
	extent.Sort(found)
	return found, err
}

// ChangedSince returns the pages that the view's commits after lsn have changed.
// Every extent has its LSN, so this also works when those commits have been dropped.
func (r Reader) ChangedSince(ctx context.Context, v View, lsn graft.LSN) (*roaring.Bitmap, error) {
	changed := roaring.New()
	for _, c := range v.After(lsn) {
		extent.AddToSet(changed, c.Extents)
	}
	var newer []format.Span
	for i, part := range v.Root.Parts {
		if part.Newest > lsn {
			newer = append(newer, v.Root.PartSpan(i))
		}
	}
	err := r.Walk(ctx, View{Root: v.Root}, newer, func(batch []format.Extent) error {
		extent.AddToSet(changed, slices.DeleteFunc(batch, func(e format.Extent) bool { return e.LSN <= lsn }))
		return nil
	})
	return changed, err
}

// loadParts returns the parts that have these positions in root.Parts.
func (r Reader) loadParts(ctx context.Context, root *format.Root, numbers []int) ([]*format.Part, error) {
	parts := make([]*format.Part, len(numbers))
	return parts, parallel.ForEach(ctx, len(numbers), bucket.PartsAtOnce, func(ctx context.Context, i int) (err error) {
		parts[i], err = r.parts.Load(ctx, root, root.Parts[numbers[i]])
		return err
	})
}

func spansOverlapping(spans []format.Span, span format.Span) []format.Span {
	spans = spans[sort.Search(len(spans), func(i int) bool { return spans[i].End > span.First }):]
	return spans[:sort.Search(len(spans), func(i int) bool { return spans[i].First >= span.End })]
}

// partsOverlapping returns the positions in root.Parts of the parts whose range of
// pages overlaps any of the spans.
func partsOverlapping(root *format.Root, spans []format.Span) []int {
	var numbers []int
	next := 0
	for _, span := range spans {
		holder := sort.Search(len(root.Parts), func(i int) bool { return root.Parts[i].First > span.First }) - 1
		for next = max(next, holder); next < len(root.Parts) && root.Parts[next].First < span.End; next++ {
			numbers = append(numbers, next)
		}
	}
	return numbers
}
