package server

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// A proposal is a commit that may or may not become history.
type proposal struct {
	base   graft.Snapshot
	id     graft.CommitID
	client remote.ClientID
	kind   remote.CommitKind
	// change says what the commit does to st, which is at base. It adds to the
	// lease the segments that nothing else keeps.
	change func(ctx context.Context, st *state, l *lease) (length int64, extents []format.Extent, err error)
}

// Commit implements remote.Metastore.
func (s *Server) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	switch {
	case req.Kind != remote.KindWrite && req.Kind != remote.KindImport:
		return graft.Snapshot{}, fmt.Errorf("%w: a commit of kind %d", graft.ErrInvalid, req.Kind)
	case req.Length < 0:
		return graft.Snapshot{}, fmt.Errorf("%w: a length of %d bytes", graft.ErrInvalid, req.Length)
	case req.Length > graft.MaxLength:
		return graft.Snapshot{}, fmt.Errorf("%w: a volume has at most 16 TiB, not %d bytes", graft.ErrTooLarge, req.Length)
	}
	if err := reserveCommit(ctx, req); err != nil {
		return graft.Snapshot{}, err
	}
	v := s.acquire(req.Base.Volume)
	defer v.release()
	return v.propose(ctx, proposal{req.Base, req.ID, req.Client, req.Kind,
		func(ctx context.Context, st *state, l *lease) (int64, []format.Extent, error) {
			extents, err := v.change(ctx, st, req, l)
			return req.Length, extents, err
		}})
}

// Restore implements remote.Metastore.
func (s *Server) Restore(ctx context.Context, req remote.RestoreRequest) (graft.Snapshot, error) {
	if req.To == 0 {
		return graft.Snapshot{}, fmt.Errorf("%w: there is no commit 0 to restore", graft.ErrInvalid)
	}
	v := s.acquire(req.Base.Volume)
	defer v.release()
	return v.propose(ctx, proposal{req.Base, req.ID, req.Client, remote.KindRestore,
		func(ctx context.Context, st *state, _ *lease) (int64, []format.Extent, error) {
			return v.revert(ctx, st, req.To)
		}})
}

func (v *volume) propose(ctx context.Context, p proposal) (snapshot graft.Snapshot, err error) {
	var id graft.CommitID
	var client remote.ClientID
	if p.id.IsZero() || id.UnmarshalBinary(p.id[:]) != nil || client.UnmarshalBinary(p.client[:]) != nil {
		return graft.Snapshot{}, fmt.Errorf("%w: a commit needs a commit id, and a valid client id", graft.ErrInvalid)
	}
	// A cached state will do if it is at the base: the store has the last word.
	st := v.current()
	if st != nil && !st.isAt(p.base) {
		st = nil
	}
	err = v.attempt(ctx, st, func(st *state) (err error) {
		if st.isAt(p.base) {
			snapshot, err = v.append(ctx, st, p)
			return err
		}
		if snapshot, err = v.successor(ctx, st, p.base, p.client); err == nil && snapshot.Commit != p.id {
			return st.conflictError(p.base)
		}
		return err
	})
	if err != nil {
		return graft.Snapshot{}, vanished(p.base, err)
	}
	return snapshot, nil
}

// append writes the commit that follows st. With errStale its outcome is open,
// and a fresh state tells.
func (v *volume) append(ctx context.Context, st *state, p proposal) (graft.Snapshot, error) {
	if err := st.unwritable(st.view); err != nil {
		return graft.Snapshot{}, err
	}
	if _, err := v.writableStore(ctx); err != nil {
		return graft.Snapshot{}, err
	}
	l := v.newLease()
	length, extents, err := p.change(ctx, st, l)
	if err != nil {
		return graft.Snapshot{}, err
	}
	c := v.follow(st.head(), p.id, p.client, p.kind)
	c.Snapshot.Length, c.Extents = length, extents
	for i := range extents {
		extents[i].LSN = c.Snapshot.LSN
		c.ChangedPages += extents[i].Len()
	}
	data := c.Encode()

	// A base that the store has lost would leave a gap in the log.
	err = together(
		func() error { return v.checkStored(ctx, st) },
		func() error { return l.confirm(ctx) },
	)
	if err == nil {
		err = v.publish(ctx, c.Key(), data)
	}
	if errors.Is(err, objstore.ErrObjectExists) {
		return graft.Snapshot{}, errStale
	}
	if err == nil {
		// The key may have been free only because a collection emptied it.
		err = v.checkFloor(ctx, st)
	}
	if err != nil {
		return graft.Snapshot{}, err
	}
	w, err := st.extend(c)
	if err != nil {
		return graft.Snapshot{}, err
	}
	v.advance(&state{st.epoch, w})
	v.indexIfDue()
	return c.Snapshot, nil
}

// follow returns a commit after parent that changes nothing yet.
func (s *Server) follow(parent format.Entry, id graft.CommitID, client remote.ClientID, kind remote.CommitKind) *format.Commit {
	c := &format.Commit{Entry: format.Entry{Parent: parent.Snapshot.Commit, Commit: remote.Commit{
		Snapshot: graft.Snapshot{Volume: parent.Snapshot.Volume, LSN: parent.Snapshot.LSN + 1, Commit: id},
		Kind:     kind,
		Client:   client,
		Time:     s.now(),
	}}}
	if c.Time.Before(parent.Time) {
		c.Time = parent.Time
	}
	return c
}
