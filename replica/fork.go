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
	"graft/replica/internal/fetch"
	"graft/replica/internal/remotestatus"
)

// Saved says where a resolve has put the local commits.
type Saved struct {
	Fork remote.Volume
	// Lost are the ranges that this client never fetched and the remote no
	// longer has. Reading them in the fork is an error.
	Lost []Range
}

// A Range is a part of a volume, in bytes.
type Range struct{ Offset, Length int64 }

// A fork is a new remote volume that receives the local commits during a resolve.
type fork struct {
	client     remote.ClientID
	local      *localState
	connection *connection
	reader     *reader

	remote remote.Remote
	volume remote.Volume
	head   graft.Snapshot
	// startsEmpty says that the base could not be forked. All pages must then be
	// uploaded, not only the unpushed ones.
	startsEmpty bool
	lost        *roaring.Bitmap // the pages that the last save could not find anywhere
}

// isBaseGone reports whether an error says that the remote no longer has all of the base.
func isBaseGone(err error) bool { return errors.Is(err, graft.ErrGone) || remotestatus.IsDisowned(err) }

// openFork creates a fork of the base, or finds the one that has that id.
func (r *resolver) openFork(ctx context.Context, rem remote.Remote, id graft.VolumeID, name string) (*fork, error) {
	req := remote.ForkRequest{From: r.local.currentBase(), ID: id, Name: name, Client: r.client}
	volume, first, err := rem.Fork(ctx, req)
	// ErrExists may mean that an interrupted resolve created the fork empty.
	if isBaseGone(err) || errors.Is(err, graft.ErrExists) {
		req.From = graft.Snapshot{Volume: req.From.Volume}
		volume, first, err = rem.Fork(ctx, req)
	}
	if err != nil {
		return nil, err
	}
	f := &fork{
		client: r.client, local: r.local, connection: r.connection, reader: r.reader,
		remote: rem, volume: volume, head: first, startsEmpty: first.LSN == 0, lost: roaring.New(),
	}

	// An interrupted resolve may have committed to the fork already.
	head, err := rem.Snapshot(ctx, id, graft.Point{})
	if err != nil || head == first {
		return f, err
	}
	commits, err := rem.PullCommits(ctx, id, 0, head.LSN)
	for _, c := range commits {
		if c.Client != r.client {
			return nil, fmt.Errorf("volume %s %w, and another client has written to it", name, graft.ErrExists)
		}
	}
	f.head = head
	return f, err
}

// save commits the newest local commit to the fork. It returns a view of that
// commit, which the caller must close.
func (f *fork) save(ctx context.Context, progress remote.Progress) (_ *View, err error) {
	l := f.local
	l.mu.Lock()
	out := l.outgoingLocked(f.reader)
	if f.startsEmpty {
		out.data = l.present.Clone()
		out.holes = roaring.Flip(l.present, 0, pageset.Count(l.length))
	}
	l.mu.Unlock()
	defer func() {
		if err != nil {
			out.view.Close()
		}
	}()
	if err := l.log.Sync(); err != nil {
		return nil, err
	}

	f.lost.Clear()
	req := remote.CommitRequest{
		Base: f.head, ID: graft.NewCommitID(), Client: f.client, Length: out.view.length, Holes: out.holes, Lost: f.lost,
	}
	if !out.data.IsEmpty() {
		req.Segments, err = f.remote.WritePages(ctx, f.volume.ID, f.availablePages(ctx, out, progress))
		if err != nil {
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

// availablePages yields the pages that this client or the remote still has, and
// adds the others to f.lost.
func (f *fork) availablePages(ctx context.Context, out outgoingCommit, progress remote.Progress) iter.Seq2[remote.Page, error] {
	return func(yield func(remote.Page, error) bool) {
		var done int64
		total := int64(out.data.GetCardinality()) * graft.PageSize
		buf := make([]byte, min(out.data.GetCardinality(), fetch.MaxPages)*graft.PageSize)
		for part := range pageset.Batches(out.data, fetch.MaxPages) {
			bufferOf := func(page uint32) []byte { return buf[(part.Rank(page)-1)*graft.PageSize:][:graft.PageSize] }
			lost := part.Clone()
			if err := f.readAvailable(ctx, out, lost, bufferOf); err != nil {
				yield(remote.Page{}, err)
				return
			}
			for page := range roaring.Values(roaring.AndNot(part, lost)) {
				if !yield(remote.Page{Index: pageset.Index(page), Data: bufferOf(page)}, nil) {
					return
				}
			}
			f.lost.Or(lost)
			done += int64(part.GetCardinality()) * graft.PageSize
			progress.Report(done, total)
		}
	}
}

// readAvailable reads pages into their buffers, from local copies first and then
// from the remote. It removes the pages that it has read from the set.
func (f *fork) readAvailable(ctx context.Context, out outgoingCommit, pages *roaring.Bitmap, bufferOf func(page uint32) []byte) error {
	l := f.local
	for _, page := range pages.ToArray() {
		l.mu.Lock()
		at, err := out.view.locate(page)
		if err == nil && at.isLocal() {
			_, err = l.log.ReadRun(at.local, bufferOf(page))
			if err == nil {
				pages.Remove(page)
			}
		}
		l.mu.Unlock()
		if err != nil && (!at.fetchable || !errors.Is(err, graft.ErrDamaged)) {
			return err
		}
	}
	if pages.IsEmpty() {
		return nil
	}
	err := f.connection.download(ctx, out.base, pages, func(batch fetch.Batch) error {
		for _, p := range batch {
			copy(bufferOf(uint32(p.Index)), p.Data)
		}
		return nil
	})
	if isBaseGone(err) {
		return nil
	}
	return err
}

func (f *fork) result() Saved {
	saved := Saved{Fork: f.volume}
	for first, end := range pageset.Runs(f.lost) {
		offset := int64(first) * graft.PageSize
		saved.Lost = append(saved.Lost, Range{offset, min(int64(end)*graft.PageSize, f.head.Length) - offset})
	}
	return saved
}
