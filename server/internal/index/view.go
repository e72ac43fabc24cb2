// Package index answers where the pages of a volume are at one commit, and writes
// the indexes that keep the answer cheap.
//
// An index is a root and its parts. A part lists the extents of a range of pages.
// The commits that follow an index are its tail, and override it.
package index

import (
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/memory"
)

// A View is a volume at one commit: an index and its tail. It is immutable.
type View struct {
	// Root is an empty root at LSN 0, which is not stored, if Tail starts with commit 1.
	Root *format.Root
	Tail []*format.Commit
}

// EmptyView returns the view of a commit at which the volume has no pages.
func EmptyView(at format.Entry) View {
	return View{Root: &format.Root{Entry: at, Data: roaring.New()}}
}

// Head returns the view's commit.
func (v View) Head() format.Entry {
	if len(v.Tail) == 0 {
		return v.Root.Entry
	}
	return v.Tail[len(v.Tail)-1].Entry
}

// LSN returns the LSN of the view's commit.
func (v View) LSN() graft.LSN { return v.Root.Snapshot.LSN + graft.LSN(len(v.Tail)) }

// IsAt reports whether the view's commit is that of the snapshot.
func (v View) IsAt(snapshot graft.Snapshot) bool {
	return v.LSN() == snapshot.LSN && v.Head().Snapshot.Commit == snapshot.Commit
}

// Covers reports whether a commit is the root's or is in the tail.
func (v View) Covers(lsn graft.LSN) bool { return v.Root.Snapshot.LSN <= lsn && lsn <= v.LSN() }

// UpTo returns the view at a commit that v covers.
func (v View) UpTo(lsn graft.LSN) View { return View{v.Root, v.Tail[:lsn-v.Root.Snapshot.LSN]} }

// After returns the commits of the tail that follow lsn.
func (v View) After(lsn graft.LSN) []*format.Commit {
	return v.Tail[min(max(lsn, v.Root.Snapshot.LSN), v.LSN())-v.Root.Snapshot.LSN:]
}

// Extend returns the view after more commits. It fails with graft.ErrDamaged if a
// commit's parent is not the commit before it.
func (v View) Extend(commits ...*format.Commit) (View, error) {
	parent := v.Head()
	for _, c := range commits {
		if c.Parent != parent.Snapshot.Commit || c.Snapshot.LSN != parent.Snapshot.LSN+1 {
			return View{}, format.Damaged(c.Key(), "it does not continue the commit before it")
		}
		parent = c.Entry
	}
	return View{v.Root, slices.Concat(v.Tail, commits)}, nil
}

// TailExtents counts the extents of the tail.
func (v View) TailExtents() (n int) {
	for _, c := range v.Tail {
		n += len(c.Extents)
	}
	return n
}

// MemorySize estimates the bytes that the view takes in memory.
func (v View) MemorySize() int64 {
	const entryBytes, partRefBytes = 200, 48
	size := v.TailExtents()*memory.ExtentBytes + entryBytes*(len(v.Tail)+len(v.Root.Writers)) + partRefBytes*len(v.Root.Parts)
	return int64(size) + int64(v.Root.Data.GetSizeInBytes())
}

// BuildCost is the most memory that building an index of the view takes.
func (v View) BuildCost() int64 {
	var largest uint64
	for _, part := range v.Root.Parts {
		largest = max(largest, part.Size)
	}
	rewritten := min(len(v.Root.Parts), v.TailExtents(), bucket.PartsAtOnce)
	return 3*v.MemorySize() + int64(rewritten)*int64(min(largest, 1<<30))*memory.StoredByteCost
}

// Data returns the pages that are not holes.
func (v View) Data() *roaring.Bitmap {
	set := v.Root.Data.Clone()
	for _, c := range v.Tail {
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

// recentClients is how many clients can still learn that their last commit took
// effect after a checkpoint has dropped that commit.
const recentClients = 128

// Writers returns the last commit of each recent client, oldest first.
func (v View) Writers() []format.Entry {
	writers := slices.Clone(v.Root.Writers)
	for _, c := range v.Tail {
		writers = append(slices.DeleteFunc(writers, func(e format.Entry) bool { return e.Client == c.Client }), c.Entry)
		writers = writers[max(len(writers)-recentClients, 0):]
	}
	return writers
}
