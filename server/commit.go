package server

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/parallel"
	"graft/server/internal/volume"
)

// A proposal is a commit that a client asks for. It may lose to another commit.
type proposal struct {
	base   graft.Snapshot
	id     graft.CommitID
	client remote.ClientID
	kind   remote.CommitKind
	// change returns the volume's new length and the extents that change. st is at
	// base. It adds to pin the segments that no earlier commit references.
	change func(ctx context.Context, st *volume.State, pin *gcpin.Pin) (length int64, extents []format.Extent, err error)
}

// Commit implements remote.Metastore. It is the second half of a push.
func (s *Server) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	switch {
	case req.Kind != remote.KindWrite && req.Kind != remote.KindImport:
		return graft.Snapshot{}, fmt.Errorf("%w: a commit of kind %d", graft.ErrInvalid, req.Kind)
	case req.Length < 0:
		return graft.Snapshot{}, fmt.Errorf("%w: a length of %d bytes", graft.ErrInvalid, req.Length)
	case req.Length > graft.MaxLength:
		return graft.Snapshot{}, fmt.Errorf("%w: a volume has at most 16 TiB, not %d bytes", graft.ErrTooLarge, req.Length)
	}
	if err := reserveCommitMemory(ctx, req); err != nil {
		return graft.Snapshot{}, err
	}
	v := s.volumes.Acquire(req.Base.Volume)
	defer s.volumes.Release(v)
	return s.propose(ctx, v, proposal{req.Base, req.ID, req.Client, req.Kind,
		func(ctx context.Context, st *volume.State, pin *gcpin.Pin) (int64, []format.Extent, error) {
			extents, err := s.changedExtents(ctx, st, req, pin)
			return req.Length, extents, err
		}})
}

// propose appends a commit to the log, unless the base has a successor already. If that
// successor is this same commit, from an earlier attempt, propose succeeds too.
func (s *Server) propose(ctx context.Context, v *volume.Volume, p proposal) (snapshot graft.Snapshot, err error) {
	var id graft.CommitID
	var client remote.ClientID
	if p.id.IsZero() || id.UnmarshalBinary(p.id[:]) != nil || client.UnmarshalBinary(p.client[:]) != nil {
		return graft.Snapshot{}, fmt.Errorf("%w: a commit needs a commit id, and a valid client id", graft.ErrInvalid)
	}
	// A cached state at the base needs no sync. If it is out of date, the create-only
	// write fails.
	st := v.Cached()
	if st != nil && !st.IsAt(p.base) {
		st = nil
	}
	err = v.Attempt(ctx, st, func(st *volume.State) (err error) {
		if st.IsAt(p.base) {
			snapshot, err = s.appendCommit(ctx, v, st, p)
			return err
		}
		if snapshot, err = successor(ctx, v, st, p.base, p.client); err == nil && snapshot.Commit != p.id {
			return conflictError(st, p.base)
		}
		return err
	})
	if err != nil {
		return graft.Snapshot{}, divergedIfNoVolume(p.base, err)
	}
	return snapshot, nil
}

// appendCommit writes the commit that follows st. After volume.ErrStale it is unknown
// whether the commit took effect, and the caller finds out from a fresh state.
func (s *Server) appendCommit(ctx context.Context, v *volume.Volume, st *volume.State, p proposal) (graft.Snapshot, error) {
	if err := st.CheckWritable(st.View); err != nil {
		return graft.Snapshot{}, err
	}
	if _, err := s.bucket.WritableStore(ctx); err != nil {
		return graft.Snapshot{}, err
	}
	pin := gcpin.New(s.bucket)
	length, extents, err := p.change(ctx, st, pin)
	if err != nil {
		return graft.Snapshot{}, err
	}
	c := format.NextCommit(st.Head(), p.id, p.client, p.kind, s.bucket.Now())
	c.Snapshot.Length = length
	c.Extents = extents
	for i := range extents {
		extents[i].LSN = c.Snapshot.LSN
		c.ChangedPages += extents[i].Len()
	}
	data := c.Encode()

	err = parallel.All(
		// If the store has lost the base, this commit would come after a gap in the log.
		func() error { return v.CheckStored(ctx, st) },
		func() error { return pin.Confirm(ctx) },
	)
	if err == nil {
		err = pin.Publish(ctx, c.Key(), data)
	}
	if errors.Is(err, objstore.ErrObjectExists) {
		return graft.Snapshot{}, volume.ErrStale
	}
	if err == nil {
		// The key may have been free only because garbage collection deleted its commit.
		err = v.CheckFloor(ctx, st)
	}
	if err == nil {
		err = v.AddCommit(st, c)
	}
	if err != nil {
		return graft.Snapshot{}, err
	}
	return c.Snapshot, nil
}
