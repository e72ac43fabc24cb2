package server

import (
	"context"
	"fmt"

	"graft"
	"graft/remote"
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

// create makes a volume, or finishes making it. seed, if not nil, writes its first
// commit. Nothing shows until the volume's object is written, and the name comes last.
func (s *Server) create(ctx context.Context, want remote.Volume, seed func() (*format.Entry, error)) (*format.Volume, error) {
	if err := checkVolume(want); err != nil {
		return nil, err
	}
	var err error
	if seed == nil {
		err = s.ensureStore(ctx)
	} else {
		_, err = s.writableStore(ctx)
	}
	if err != nil {
		return nil, err
	}
	info, err := s.readVolume(ctx, want.ID)
	isNew := isNoVolume(err)
	if isNew {
		info, err = s.writeVolume(ctx, want, seed)
	}
	if err != nil {
		return nil, err
	}
	if info.Name != want.Name || info.Parent != want.Parent {
		return nil, idTakenError(want.ID)
	}
	if !isNew {
		if head, err := s.newestCommit(ctx, want.ID); err != nil {
			return nil, err
		} else if head.Kind == remote.KindDelete {
			return nil, deletedError(want.ID)
		}
	}
	if info.Name == "" {
		return info, nil
	}
	claim := format.Claim{Name: info.Name, Number: info.Claim, Volume: info.ID}
	won, err := s.claim(ctx, claim.Key(), info.ID, claim.Encode())
	if err != nil || won {
		return info, err
	}
	if isNew {
		s.unmake(ctx, info)
	}
	return nil, nameTakenError(info.Name)
}

func checkVolume(v remote.Volume) error {
	if v.ID.IsZero() {
		return errNoVolumeID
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

func idTakenError(id graft.VolumeID) error {
	return fmt.Errorf("%w: another volume has the id %s", graft.ErrExists, id)
}

func nameTakenError(name string) error {
	return fmt.Errorf("%w: the remote has a volume named %s", graft.ErrExists, name)
}

func (s *Server) writeVolume(ctx context.Context, want remote.Volume, seed func() (*format.Entry, error)) (*format.Volume, error) {
	info := &format.Volume{Volume: want}
	var err error
	if want.Name != "" {
		if info.Claim, err = s.freeClaim(ctx, want); err != nil {
			return nil, err
		}
	}
	if seed != nil {
		info.First, err = seed()
	} else {
		err = s.clearUnfinished(ctx, want.ID)
	}
	if err != nil {
		return nil, err
	}
	if err := s.ensure(ctx, format.VolumeKey(want.ID), info.Encode()); err != nil {
		return nil, err
	}
	// A repeat of this call, or a collection, may have come first.
	return s.readVolume(ctx, want.ID)
}

// freeClaim returns the number under which a volume can claim its name.
func (s *Server) freeClaim(ctx context.Context, want remote.Volume) (uint64, error) {
	claim, err := s.newestClaim(ctx, want.Name)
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
	head, err := s.newestCommit(ctx, claim.Volume)
	if err != nil {
		return 0, err
	}
	if head.Kind != remote.KindDelete {
		return 0, nameTakenError(want.Name)
	}
	return claim.Number + 1, nil
}

// unmake removes a volume that lost the race for its name. What it fails to
// remove is a volume with no name, or is left to a collection.
func (s *Server) unmake(ctx context.Context, info *format.Volume) {
	err := s.store.Delete(ctx, format.VolumeKey(info.ID))
	if err == nil && info.First != nil {
		err = s.clearUnfinished(ctx, info.ID)
	}
	if err != nil {
		s.opts.Logger.Warn("cannot remove a volume whose name was taken", "volume", info.ID, "error", err)
	}
}

// clearUnfinished removes what a fork wrote before it died, which must not
// become the content of a volume that is made empty under the same id.
func (s *Server) clearUnfinished(ctx context.Context, id graft.VolumeID) error {
	inv, err := s.takeInventory(ctx, id)
	if err != nil || !inv.unfinishedFork() || inv.head() == 0 {
		return err
	}
	if err := s.store.Delete(ctx, format.LogKey(id, 1)); err != nil {
		return err
	}
	return s.store.Delete(ctx, format.RootRef{Volume: id, LSN: 1}.Key())
}
