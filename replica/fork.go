package replica

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// Saved says where a resolve put the local commits.
type Saved struct {
	Fork remote.Volume
	// Lost are the parts that this client never fetched and the remote no
	// longer has. Reading them in the fork is an error.
	Lost []Range
}

// A Range is a stretch of a volume, in bytes.
type Range struct{ Offset, Length int64 }

// A fork is a new remote volume that takes the local commits.
type fork struct {
	v      *Volume
	remote remote.Remote
	volume remote.Volume
	head   graft.Snapshot
	// bare says that the base could not be forked, so that all pages must be
	// uploaded, and not only the unpushed ones.
	bare bool
	lost *roaring.Bitmap
}

// baseGone are the errors of a base whose pages cannot all be had any more.
var baseGone = append([]error{graft.ErrGone}, disowned...)

func (v *Volume) openFork(ctx context.Context, r remote.Remote, id graft.VolumeID, name string) (*fork, error) {
	v.mu.Lock()
	req := remote.ForkRequest{From: v.base, ID: id, Name: name, Client: v.store.client}
	v.mu.Unlock()
	volume, first, err := r.Fork(ctx, req)
	// The id is taken if an interrupted resolve had to do without the base.
	if isAny(err, baseGone...) || errors.Is(err, graft.ErrExists) {
		req.From = graft.Snapshot{Volume: req.From.Volume}
		volume, first, err = r.Fork(ctx, req)
	}
	if err != nil {
		return nil, err
	}
	f := &fork{v: v, remote: r, volume: volume, head: first, bare: first.LSN == 0, lost: roaring.New()}

	// An interrupted resolve may have committed to it already.
	head, err := r.Snapshot(ctx, id, graft.Point{})
	if err != nil || head == first {
		return f, err
	}
	commits, err := r.PullCommits(ctx, id, 0, head.LSN)
	for _, c := range commits {
		if c.Client != v.store.client {
			return nil, fmt.Errorf("volume %s %w, and another client has written to it", name, graft.ErrExists)
		}
	}
	f.head = head
	return f, err
}

// save makes the newest local commit the fork's head, and returns a view of it.
func (f *fork) save(ctx context.Context, progress remote.Progress) (_ *View, err error) {
	v := f.v
	v.mu.Lock()
	out := v.outgoingLocked()
	if f.bare {
		out.data, out.holes = v.present.Clone(), roaring.Flip(v.present, 0, pageset.Count(v.length))
	}
	v.mu.Unlock()
	defer func() {
		if err != nil {
			out.view.Close()
		}
	}()
	if err := v.Persist(); err != nil {
		return nil, err
	}

	f.lost.Clear()
	req := remote.CommitRequest{
		Base: f.head, ID: graft.NewCommitID(), Client: v.store.client, Length: out.view.length, Holes: out.holes, Lost: f.lost,
	}
	if !out.data.IsEmpty() {
		if req.Segments, err = f.remote.WritePages(ctx, f.volume.ID, f.salvage(ctx, out, progress)); err != nil {
			return nil, err
		}
	}
	head, err := f.remote.Commit(ctx, req)
	if err != nil {
		return nil, err
	}
	f.head = head
	return out.view, nil
}

// salvage yields the pages that can be had, and notes the others as lost.
func (f *fork) salvage(ctx context.Context, out outgoing, progress remote.Progress) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		var done int64
		total := int64(out.data.GetCardinality()) * graft.PageSize
		buf := make([]byte, min(out.data.GetCardinality(), fetchPages)*graft.PageSize)
		for batch := range pageset.Batches(out.data, fetchPages) {
			slot := func(page uint32) []byte { return buf[(batch.Rank(page)-1)*graft.PageSize:][:graft.PageSize] }
			lost := batch.Clone()
			if err := f.gather(ctx, out, lost, slot); err != nil {
				yield(remote.Page{}, err)
				return
			}
			for page := range roaring.Values(roaring.AndNot(batch, lost)) {
				if !yield(remote.Page{Index: pageset.Index(page), Data: slot(page)}, nil) {
					return
				}
			}
			f.lost.Or(lost)
			done += int64(batch.GetCardinality()) * graft.PageSize
			progress.Report(done, total)
		}
	}
}

// gather fills the pages' slots from local copies, and then from what the remote
// still has. It takes those that it fills out of the set.
func (f *fork) gather(ctx context.Context, out outgoing, pages *roaring.Bitmap, slot func(page uint32) []byte) error {
	for _, page := range pages.ToArray() {
		f.v.mu.Lock()
		at, err := out.view.locateLocked(page)
		if err == nil && at.local.count > 0 {
			if _, err = f.v.files.readRunLocked(at.local, slot(page)); err == nil {
				pages.Remove(page)
			}
		}
		f.v.mu.Unlock()
		if err != nil && (!at.fetchable || !errors.Is(err, graft.ErrDamaged)) {
			return err
		}
	}
	if pages.IsEmpty() {
		return nil
	}
	err := f.v.download(ctx, out.base, pages, func(d delivery) error {
		for _, p := range d {
			copy(slot(uint32(p.Index)), p.Data)
		}
		return nil
	})
	if isAny(err, baseGone...) {
		return nil
	}
	return err
}

func (f *fork) saved() Saved {
	saved := Saved{Fork: f.volume}
	for first, end := range pageset.Runs(f.lost) {
		offset := int64(first) * graft.PageSize
		saved.Lost = append(saved.Lost, Range{offset, min(int64(end)*graft.PageSize, f.head.Length) - offset})
	}
	return saved
}
