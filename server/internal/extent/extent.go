// Package extent has the operations on lists of extents and spans.
//
// Unless a function says otherwise, a list is in ascending order of pages, has no
// overlaps, and is never changed once it has been built.
package extent

import (
	"cmp"
	"slices"
	"sort"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/internal/pageset"
	"graft/server/internal/format"
)

// AllPages spans every page that a volume can have.
var AllPages = format.Span{End: pageset.End}

// SpansOf returns the runs of consecutive pages in a set.
func SpansOf(set *roaring.Bitmap) []format.Span {
	var spans []format.Span
	for first, end := range pageset.Runs(set) {
		spans = append(spans, format.Span{First: first, End: end})
	}
	return spans
}

// AddToSet adds the pages of the extents to a set.
func AddToSet(set *roaring.Bitmap, extents []format.Extent) {
	for _, e := range extents {
		set.AddRange(e.First, e.End)
	}
}

// Sort puts extents in ascending order.
func Sort(extents []format.Extent) {
	slices.SortFunc(extents, func(a, b format.Extent) int { return cmp.Compare(a.First, b.First) })
}

// Overlapping returns the extents that have a page in span, without trimming them.
func Overlapping(extents []format.Extent, span format.Span) []format.Extent {
	extents = extents[sort.Search(len(extents), func(i int) bool { return extents[i].End > span.First }):]
	return extents[:sort.Search(len(extents), func(i int) bool { return extents[i].First >= span.End })]
}

// AppendWithin appends to out the extents that overlap span, trimmed to span.
func AppendWithin(out, extents []format.Extent, span format.Span) []format.Extent {
	if span.First >= span.End {
		return out
	}
	for _, e := range Overlapping(extents, span) {
		e.First = max(e.First, span.First)
		e.End = min(e.End, span.End)
		out = append(out, e)
	}
	return out
}

// Pick returns the extents trimmed to the spans, and the parts of the spans that
// no extent covers.
func Pick(extents []format.Extent, spans []format.Span) (found []format.Extent, rest []format.Span) {
	for _, span := range spans {
		start := len(found)
		found = AppendWithin(found, extents, span)
		for _, e := range found[start:] {
			if span.First < e.First {
				rest = append(rest, format.Span{First: span.First, End: e.First})
			}
			span.First = e.End
		}
		if span.First < span.End {
			rest = append(rest, span)
		}
	}
	return found, rest
}

// Overlay merges two lists. Where both have a page, top wins.
func Overlay(base, top []format.Extent) []format.Extent {
	if len(base) == 0 {
		return top
	}
	if len(top) == 0 {
		return base
	}
	out := make([]format.Extent, 0, len(base)+len(top))
	var next uint64
	for _, e := range top {
		out = append(AppendWithin(out, base, format.Span{First: next, End: e.First}), e)
		next = e.End
	}
	return AppendWithin(out, base, format.Span{First: next, End: pageset.End})
}

// Flatten returns the combined change of consecutive commits.
func Flatten(commits []*format.Commit) []format.Extent {
	switch len(commits) {
	case 0:
		return nil
	case 1:
		return commits[0].Extents
	}
	half := len(commits) / 2
	return Overlay(Flatten(commits[:half]), Flatten(commits[half:]))
}

// WithoutFrames returns extents for a set of holes or of lost pages.
func WithoutFrames(set *roaring.Bitmap, content format.Content) []format.Extent {
	var extents []format.Extent
	for _, span := range SpansOf(set) {
		extents = append(extents, format.Extent{Span: span, Content: content})
	}
	return extents
}
