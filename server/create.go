package server

import (
	"context"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
)

// Create implements remote.Metastore.
func (s *Server) Create(ctx context.Context, id graft.VolumeID, name string) (remote.Volume, error) {
	info, err := s.create(ctx, remote.Volume{ID: id, Name: name}, nil)
	if err != nil {
		return remote.Volume{}, err
	}
	return info.Volume, nil
}

// A firstCommitWriter writes commit 1 of a fork, and returns it.
type firstCommitWriter func() (*format.Entry, error)

// create makes a volume, or finishes an earlier attempt to make it. writeFirst is nil
// for a volume that starts empty.
//
// It writes the first commit, then the volume object, and then the claim to the name.
// Nothing is visible until the volume object exists.
func (s *Server) create(ctx context.Context, want remote.Volume, writeFirst firstCommitWriter) (*format.Volume, error) {
	if err := checkVolume(want); err != nil {
		return nil, err
	}
	var err error
	if writeFirst == nil {
		err = s.bucket.EnsureStore(ctx)
	} else {
		_, err = s.bucket.WritableStore(ctx)
	}
	if err != nil {
		return nil, err
	}
	info, err := s.bucket.ReadVolume(ctx, want.ID)
	isNew := bucket.IsNoVolume(err)
	if isNew {
		info, err = s.writeVolume(ctx, want, writeFirst)
	}
	if err != nil {
		return nil, err
	}
	if info.Name != want.Name || info.Parent != want.Parent {
		return nil, idTakenError(want.ID)
	}
	if !isNew {
		head, err := s.bucket.NewestCommit(ctx, want.ID)
		if err != nil {
			return nil, err
		}
		if head.Kind == remote.KindDelete {
			return nil, bucket.DeletedError(want.ID)
		}
	}
	if info.Name == "" {
		return info, nil
	}
	won, err := s.bucket.WriteClaim(ctx, &format.Claim{Name: info.Name, Number: info.Claim, Volume: info.ID})
	if err != nil || won {
		return info, err
	}
	if isNew {
		s.undoCreate(ctx, info)
	}
	return nil, nameTakenError(info.Name)
}

func checkVolume(v remote.Volume) error {
	if v.ID.IsZero() {
		return bucket.ErrNoVolumeID
	}
	for _, id := range []graft.VolumeID{v.ID, v.Parent, v.Owner} {
		if err := new(graft.VolumeID).UnmarshalBinary(id[:]); err != nil {
			return err
		}
	}
	if v.Name == "" {
		return nil
	}
	return remote.CheckName(v.Name)
}

func (s *Server) writeVolume(ctx context.Context, want remote.Volume, writeFirst firstCommitWriter) (*format.Volume, error) {
	info := &format.Volume{Volume: want}
	var err error
	if want.Name != "" {
		info.Claim, err = s.claimNumberFor(ctx, want)
		if err != nil {
			return nil, err
		}
	}
	if writeFirst != nil {
		info.First, err = writeFirst()
	} else {
		err = s.removeUnfinishedFork(ctx, want.ID)
	}
	if err != nil {
		return nil, err
	}
	if err := s.bucket.Ensure(ctx, format.VolumeKey(want.ID), info.Encode()); err != nil {
		return nil, err
	}
	// A retry of this call, or garbage collection, may have written the object first.
	return s.bucket.ReadVolume(ctx, want.ID)
}

// claimNumberFor returns the number under which a volume can claim its name. It fails
// if another volume has the name and is not deleted.
func (s *Server) claimNumberFor(ctx context.Context, want remote.Volume) (uint64, error) {
	claim, err := s.bucket.NewestClaim(ctx, want.Name)
	switch {
	case err != nil:
		return 0, err
	case claim == nil:
		return 1, nil
	case claim.Unwritable != nil:
		return 0, claim.Unwritable
	case claim.Volume == want.ID:
		return claim.Number, nil
	}
	head, err := s.bucket.NewestCommit(ctx, claim.Volume)
	if err != nil {
		return 0, err
	}
	if head.Kind != remote.KindDelete {
		return 0, nameTakenError(want.Name)
	}
	return claim.Number + 1, nil
}

// undoCreate removes a volume that lost the race for its name. If that fails, what
// remains is a volume with no name, or objects that garbage collection will delete.
func (s *Server) undoCreate(ctx context.Context, info *format.Volume) {
	err := s.bucket.Delete(ctx, format.VolumeKey(info.ID))
	if err == nil && info.First != nil {
		err = s.removeUnfinishedFork(ctx, info.ID)
	}
	if err != nil {
		s.opts.Logger.Warn("cannot remove a volume whose name was taken", "volume", info.ID, "error", err)
	}
}

// removeUnfinishedFork deletes the commit and the root of a fork that has no volume
// object. They must not become the content of an empty volume with the same id.
func (s *Server) removeUnfinishedFork(ctx context.Context, id graft.VolumeID) error {
	inv, err := s.bucket.TakeInventory(ctx, id)
	if err != nil || !inv.IsUnfinishedFork() || inv.Head() == 0 {
		return err
	}
	if err := s.bucket.Delete(ctx, format.LogKey(id, 1)); err != nil {
		return err
	}
	return s.bucket.Delete(ctx, format.RootRef{Volume: id, LSN: 1}.Key())
}
