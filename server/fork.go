package server

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// Fork implements remote.Metastore.
func (s *Server) Fork(ctx context.Context, req remote.ForkRequest) (remote.Volume, graft.Snapshot, error) {
	if req.From.Volume.IsZero() {
		return remote.Volume{}, graft.Snapshot{}, errNoVolumeID
	}
	if err := new(remote.ClientID).UnmarshalBinary(req.Client[:]); err != nil {
		return remote.Volume{}, graft.Snapshot{}, err
	}
	var seed func() (*format.Entry, error)
	if req.From.LSN > 0 {
		seed = func() (first *format.Entry, err error) {
			parent := s.acquire(req.From.Volume)
			defer parent.release()
			err = parent.attempt(ctx, nil, func(st *state) (err error) {
				first, err = parent.seedFork(ctx, st, req)
				return err
			})
			return first, err
		}
	}
	info, err := s.create(ctx, remote.Volume{ID: req.ID, Name: req.Name, Parent: req.From.Volume, Owner: req.Owner}, seed)
	switch {
	case err != nil:
		return remote.Volume{}, graft.Snapshot{}, vanished(req.From, err)
	case info.First == nil:
		return info.Volume, graft.Snapshot{Volume: req.ID}, nil
	case req.From.LSN > 0 && info.First.Snapshot.Commit != forkCommitID(req):
		return remote.Volume{}, graft.Snapshot{}, idTakenError(req.ID)
	}
	return info.Volume, info.First.Snapshot, nil
}

// forkCommitID is the same for every try of a fork, so that each finds the
// others' work to be its own. It has the time of the fork's id.
func forkCommitID(req remote.ForkRequest) graft.CommitID {
	const randomFrom = 7
	id := graft.NewCommitID()
	sum := sha256.Sum256(slices.Concat(req.ID[:], req.From.Commit[:]))
	copy(id[1:randomFrom], req.ID[1:])
	copy(id[randomFrom:], sum[:])
	return id
}

// seedFork writes a fork's root, which shares v's parts, and its commit 1.
func (v *volume) seedFork(ctx context.Context, st *state, req remote.ForkRequest) (*format.Entry, error) {
	if err := v.checkHistory(ctx, st, req.From); err != nil {
		return nil, err
	}
	source, err := v.viewAt(ctx, st, req.From.LSN)
	if err != nil {
		return nil, err
	}
	if err := st.unwritable(source); err != nil {
		return nil, err
	}
	if err := reserve(ctx, source.indexCost()); err != nil {
		return nil, err
	}
	w := v.newIndexWriter()
	defer w.keep(ctx)()
	root, err := w.build(ctx, source, 0)
	if err != nil {
		return nil, err
	}
	c := v.follow(emptyEntry(req.ID), forkCommitID(req), req.Client, remote.KindFork)
	c.Snapshot.Length, c.ChangedPages = root.Snapshot.Length, root.Data.GetCardinality()
	root.Entry, root.Writers = c.Entry, nil
	for i := range root.Parts {
		root.Parts[i].Inherited, root.Parts[i].Newest = true, 1
	}
	if err := w.check(ctx, v, st); err != nil {
		return nil, err
	}
	for _, object := range []struct {
		key  string
		data []byte
	}{{root.Ref().Key(), root.Encode()}, {c.Key(), c.Encode()}} {
		err := v.publish(ctx, object.key, object.data)
		if errors.Is(err, objstore.ErrObjectExists) {
			var ours bool
			if ours, err = v.holds(ctx, object.key, c.Snapshot.Commit); err == nil && !ours {
				err = idTakenError(req.ID)
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return &c.Entry, nil
}
