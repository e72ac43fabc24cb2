package server

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/gcpin"
	"graft/server/internal/index"
	"graft/server/internal/memory"
	"graft/server/internal/volume"
)

// Fork implements remote.Metastore.
func (s *Server) Fork(ctx context.Context, req remote.ForkRequest) (remote.Volume, graft.Snapshot, error) {
	if req.From.Volume.IsZero() {
		return remote.Volume{}, graft.Snapshot{}, bucket.ErrNoVolumeID
	}
	if err := new(remote.ClientID).UnmarshalBinary(req.Client[:]); err != nil {
		return remote.Volume{}, graft.Snapshot{}, err
	}
	var writeFirst firstCommitWriter
	if req.From.LSN > 0 {
		writeFirst = func() (first *format.Entry, err error) {
			parent := s.volumes.Acquire(req.From.Volume)
			defer s.volumes.Release(parent)
			err = parent.Attempt(ctx, nil, func(st *volume.State) (err error) {
				first, err = s.writeForkCommit(ctx, parent, st, req)
				return err
			})
			return first, err
		}
	}
	info, err := s.create(ctx, remote.Volume{ID: req.ID, Name: req.Name, Parent: req.From.Volume, Owner: req.Owner}, writeFirst)
	switch {
	case err != nil:
		return remote.Volume{}, graft.Snapshot{}, divergedIfNoVolume(req.From, err)
	case info.First == nil:
		return info.Volume, graft.Snapshot{Volume: req.ID}, nil
	case req.From.LSN > 0 && info.First.Snapshot.Commit != forkCommitID(req):
		return remote.Volume{}, graft.Snapshot{}, idTakenError(req.ID)
	}
	return info.Volume, info.First.Snapshot, nil
}

// forkCommitID derives the id of a fork's first commit from the request, so that a retry
// recognizes the objects of an earlier attempt. The id has the time of the fork's id.
func forkCommitID(req remote.ForkRequest) graft.CommitID {
	const randomFrom = 7
	id := graft.NewCommitID()
	sum := sha256.Sum256(slices.Concat(req.ID[:], req.From.Commit[:]))
	copy(id[1:randomFrom], req.ID[1:])
	copy(id[randomFrom:], sum[:])
	return id
}

// writeForkCommit writes a fork's first root, which shares the parent's parts, and then
// its commit 1. st is a state of the parent.
func (s *Server) writeForkCommit(ctx context.Context, parent *volume.Volume, st *volume.State, req remote.ForkRequest) (*format.Entry, error) {
	if err := checkInHistory(ctx, parent, st, req.From); err != nil {
		return nil, err
	}
	source, err := parent.ViewAt(ctx, st, req.From.LSN)
	if err != nil {
		return nil, err
	}
	if err := st.CheckWritable(source); err != nil {
		return nil, err
	}
	if err := memory.Reserve(ctx, source.BuildCost()); err != nil {
		return nil, err
	}
	pin := gcpin.New(s.bucket)
	defer pin.RenewInBackground(ctx)()
	root, err := index.NewWriter(s.parts, pin, s.opts.PartExtents, nil).Build(ctx, source, 0)
	if err != nil {
		return nil, err
	}
	c := format.NextCommit(format.EmptyEntry(req.ID), forkCommitID(req), req.Client, remote.KindFork, s.bucket.Now())
	c.Snapshot.Length = root.Snapshot.Length
	c.ChangedPages = root.Data.GetCardinality()
	root.Entry = c.Entry
	root.Writers = nil
	for i := range root.Parts {
		root.Parts[i].Inherited = true
		root.Parts[i].Newest = 1
	}
	if err := parent.CheckRootSources(ctx, st, pin); err != nil {
		return nil, err
	}
	if err := s.publishForkObject(ctx, pin, root.Ref().Key(), root.Encode(), c.Snapshot); err != nil {
		return nil, err
	}
	if err := s.publishForkObject(ctx, pin, c.Key(), c.Encode(), c.Snapshot); err != nil {
		return nil, err
	}
	return &c.Entry, nil
}

// publishForkObject writes the root or the commit of a fork's first snapshot. If the
// object exists already, it must be from an earlier attempt at the same fork.
func (s *Server) publishForkObject(ctx context.Context, pin *gcpin.Pin, key string, data []byte, first graft.Snapshot) error {
	err := pin.Publish(ctx, key, data)
	if !errors.Is(err, objstore.ErrObjectExists) {
		return err
	}
	ours, err := s.bucket.HasID(ctx, key, first.Commit)
	if err == nil && !ours {
		return idTakenError(first.Volume)
	}
	return err
}
