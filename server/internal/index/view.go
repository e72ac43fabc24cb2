package server

import (
	"context"
	"slices"
	"sort"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/server/internal/format"
)

// A view is a volume at one commit: an index, and the commits that follow it.
// It never changes.
type view struct {
	// root is at LSN 0, and not stored, where the tail starts with commit 1.
	root *format.Root
	tail []*format.Commit
}

// bareView stands for a commit at which there is no page.
func bareView(at format.Entry) view {
	return view{root: &format.Root{Entry: at, Data: roaring.New()}}
}

func emptyEntry(id graft.VolumeID) (e format.Entry) {
	e.Snapshot.Volume = id
	return e
}

func (w view) head() format.Entry {
	if len(w.tail) == 0 {
		return w.root.Entry
	}
	return w.tail[len(w.tail)-1].Entry
}

func (w view) lsn() graft.LSN { return w.root.Snapshot.LSN + graft.LSN(len(w.tail)) }

// isAt reports whether the view's commit is that of the snapshot.
func (w view) isAt(snapshot graft.Snapshot) bool {
	return w.lsn() == snapshot.LSN && w.head().Snapshot.Commit == snapshot.Commit
}

func (w view) covers(lsn graft.LSN) bool { return w.root.Snapshot.LSN <= lsn && lsn <= w.lsn() }

// upTo returns the view at a commit that w covers.
func (w view) upTo(lsn graft.LSN) view { return view{w.root, w.tail[:lsn-w.root.Snapshot.LSN]} }

// after returns the commits of the tail that follow lsn.
func (w view) after(lsn graft.LSN) []*format.Commit {
	return w.tail[min(max(lsn, w.root.Snapshot.LSN), w.lsn())-w.root.Snapshot.LSN:]
}

// extend returns the view after more commits, each of which must continue the
// one before.
func (w view) extend(commits ...*format.Commit) (view, error) {
	parent := w.head()
	for _, c := range commits {
		if c.Parent != parent.Snapshot.Commit || c.Snapshot.LSN != parent.Snapshot.LSN+1 {
			return view{}, format.Damaged(c.Key(), "it does not continue the commit before it")
		}
		parent = c.Entry
	}
	return view{w.root, slices.Concat(w.tail, commits)}, nil
}

func (w view) tailExtents() (n int) {
	for _, c := range w.tail {
		n += len(c.Extents)
	}
	return n
}

// weight is about what the view takes in memory.
func (w view) weight() int64 {
	return int64(w.tailExtents()*extentBytes+200*(len(w.tail)+len(w.root.Writers))+48*len(w.root.Parts)) + int64(w.root.Data.GetSizeInBytes())
}

// data returns the pages that are no holes.
func (w view) data() *roaring.Bitmap {
	set := w.root.Data.Clone()
	for _, c := range w.tail {
		for _, e := range c.Extents {
			if e.Content == format.Hole {
				set.RemoveRange(e.First, e.End)
			} else {
				set.AddRange(e.First, e.End)
			}
		}
	}
	set.RunOptimize()
	return set
}

// recentClients is how many clients can learn, after a checkpoint, that their
// last commit took effect.
const recentClients = 128

// writers returns the last commit of each recent client, oldest first.
func (w view) writers() []format.Entry {
	writers := slices.Clone(w.root.Writers)
	for _, c := range w.tail {
		writers = append(slices.DeleteFunc(writers, func(e format.Entry) bool { return e.Client == c.Client }), c.Entry)
		writers = writers[max(len(writers)-recentClients, 0):]
	}
	return writers
}

// partsAtOnce bounds how many parts a walk holds, and so fetches together.
const partsAtOnce = 16

// walk passes on what the view has in the spans, in batches of no order, which
// each may keep. Pages that were never anything but holes are left out.
func (s *Server) walk(ctx context.Context, w view, spans []format.Span, each func([]format.Extent) error) error {
	pass := func(batch []format.Extent) error {
		giveBack, err := borrow(ctx, int64(cap(batch))*extentBytes)
		if err != nil {
			return err
		}
		defer giveBack()
		return each(batch)
	}
	var batch []format.Extent
	for i := len(w.tail) - 1; i >= 0 && len(spans) > 0; i-- {
		var found []format.Extent
		found, spans = pick(w.tail[i].Extents, spans)
		batch = append(batch, found...)
	}
	for numbers := range slices.Chunk(partsWithin(w.root, spans), partsAtOnce) {
		parts, err := s.loadParts(ctx, w.root, numbers)
		if err != nil {
			return err
		}
		for i, part := range parts {
			found, _ := pick(part.Extents, spansTouching(spans, w.root.PartSpan(numbers[i])))
			batch = append(batch, found...)
		}
		if err := pass(batch); err != nil {
			return err
		}
		batch = nil
	}
	if len(batch) == 0 {
		return nil
	}
	return pass(batch)
}

// find returns, in order, those extents of a walk that keep accepts.
func (s *Server) find(ctx context.Context, w view, spans []format.Span, keep func(format.Extent) bool) ([]format.Extent, error) {
	var found []format.Extent
	err := s.walk(ctx, w, spans, func(batch []format.Extent) error {
		batch = slices.DeleteFunc(batch, func(e format.Extent) bool { return !keep(e) })
		found = append(found, batch...)
		return reserve(ctx, int64(len(batch))*extentCost)
	})
	sortExtents(found)
	return found, err
}

func spansTouching(spans []format.Span, span format.Span) []format.Span {
	spans = spans[sort.Search(len(spans), func(i int) bool { return spans[i].End > span.First }):]
	return spans[:sort.Search(len(spans), func(i int) bool { return spans[i].First >= span.End })]
}

// partsWithin returns the numbers of the parts that answer for the spans.
func partsWithin(root *format.Root, spans []format.Span) []int {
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

// changedSince returns the pages that the commits after lsn have changed.
func (s *Server) changedSince(ctx context.Context, w view, lsn graft.LSN) (*roaring.Bitmap, error) {
	changed := roaring.New()
	for _, c := range w.after(lsn) {
		addExtents(changed, c.Extents)
	}
	var newer []format.Span
	for i, part := range w.root.Parts {
		if part.Newest > lsn {
			newer = append(newer, w.root.PartSpan(i))
		}
	}
	err := s.walk(ctx, view{root: w.root}, newer, func(batch []format.Extent) error {
		addExtents(changed, slices.DeleteFunc(batch, func(e format.Extent) bool { return e.LSN <= lsn }))
		return nil
	})
	return changed, err
}
