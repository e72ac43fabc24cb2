package server

import (
	"cmp"
	"slices"
	"sort"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/internal/pageset"
	"graft/server/internal/format"
)

// Unless a function says otherwise, a list of extents or spans ascends and does
// not overlap, and is never changed once it is made.

// extentBytes is what an extent takes in memory.
const extentBytes = 56

var allPages = format.Span{End: pageset.End}

func spansOf(set *roaring.Bitmap) []format.Span {
	var spans []format.Span
	for first, end := range pageset.Runs(set) {
		spans = append(spans, format.Span{First: first, End: end})
	}
	return spans
}

func addExtents(set *roaring.Bitmap, extents []format.Extent) {
	for _, e := range extents {
		set.AddRange(e.First, e.End)
	}
}

func sortExtents(extents []format.Extent) {
	slices.SortFunc(extents, func(a, b format.Extent) int { return cmp.Compare(a.First, b.First) })
}

// touching returns the extents that have a page in span, uncut.
func touching(extents []format.Extent, span format.Span) []format.Extent {
	extents = extents[sort.Search(len(extents), func(i int) bool { return extents[i].End > span.First }):]
	return extents[:sort.Search(len(extents), func(i int) bool { return extents[i].First >= span.End })]
}

// appendWithin appends what the extents have in span.
func appendWithin(out, extents []format.Extent, span format.Span) []format.Extent {
	if span.First >= span.End {
		return out
	}
	for _, e := range touching(extents, span) {
		e.First, e.End = max(e.First, span.First), min(e.End, span.End)
		out = append(out, e)
	}
	return out
}

// pick returns what the extents have in the spans, and what is left of those.
func pick(extents []format.Extent, spans []format.Span) (found []format.Extent, rest []format.Span) {
	for _, span := range spans {
		start := len(found)
		found = appendWithin(found, extents, span)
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

// overlay returns top, with base wherever top has nothing.
func overlay(base, top []format.Extent) []format.Extent {
	if len(base) == 0 {
		return top
	}
	if len(top) == 0 {
		return base
	}
	out := make([]format.Extent, 0, len(base)+len(top))
	var next uint64
	for _, e := range top {
		out = append(appendWithin(out, base, format.Span{First: next, End: e.First}), e)
		next = e.End
	}
	return appendWithin(out, base, format.Span{First: next, End: pageset.End})
}

// flatten returns what a run of commits changes in all.
func flatten(commits []*format.Commit) []format.Extent {
	switch len(commits) {
	case 0:
		return nil
	case 1:
		return commits[0].Extents
	}
	half := len(commits) / 2
	return overlay(flatten(commits[:half]), flatten(commits[half:]))
}

// frameless returns extents of holes or lost pages.
func frameless(set *roaring.Bitmap, content format.Content) []format.Extent {
	var extents []format.Extent
	for _, span := range spansOf(set) {
		extents = append(extents, format.Extent{Span: span, Content: content})
	}
	return extents
}
