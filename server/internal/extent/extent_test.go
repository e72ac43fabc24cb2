package extent

import (
	"testing"

	"github.com/RoaringBitmap/roaring/v2"
	"pgregory.net/rapid"

	"graft"
	"graft/server/internal/format"
)

const modelPages = 40

func drawSet(t *rapid.T) *roaring.Bitmap {
	return roaring.BitmapOf(rapid.SliceOf(rapid.Uint32Range(0, modelPages-1)).Draw(t, "pages")...)
}

// lsnsOf returns the LSN of each page. It fails if the list is out of order or overlaps.
func lsnsOf(t *rapid.T, extents []format.Extent) (lsns [modelPages]graft.LSN) {
	var next uint64
	for _, e := range extents {
		if e.First < next || e.First >= e.End {
			t.Fatalf("a malformed list: %v", extents)
		}
		for page := e.First; page < e.End; page++ {
			lsns[page] = e.LSN
		}
		next = e.End
	}
	return lsns
}

func TestFlattenAndPickAgreeWithAnArray(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var model [modelPages]graft.LSN
		var commits []*format.Commit
		for range rapid.IntRange(0, 6).Draw(t, "commits") {
			lsn := graft.LSN(len(commits) + 1)
			pages := drawSet(t)
			extents := WithoutFrames(pages, format.Hole)
			for i := range extents {
				extents[i].LSN = lsn
			}
			for _, page := range pages.ToArray() {
				model[page] = lsn
			}
			commits = append(commits, &format.Commit{Extents: extents})
		}
		flat := Flatten(commits)
		if got := lsnsOf(t, flat); got != model {
			t.Fatalf("flattened to %v, want %v", got, model)
		}

		wanted := drawSet(t)
		found, rest := Pick(flat, SpansOf(wanted))
		uncovered := roaring.New()
		for _, span := range rest {
			uncovered.AddRange(span.First, span.End)
		}
		for page, lsn := range lsnsOf(t, found) {
			var want graft.LSN
			if wanted.ContainsInt(page) {
				want = model[page]
			}
			if lsn != want || uncovered.ContainsInt(page) != (wanted.ContainsInt(page) && want == 0) {
				t.Fatalf("page %d: picked %v, with the rest %v", page, found, rest)
			}
		}
	})
}
