package server

import (
	"context"
	"errors"

	"graft"
	"graft/remote"
)

// Delete implements remote.Metastore. Deleting a volume twice is no error.
//
// A damaged volume blocks garbage collection until it is deleted. So Delete reads no
// index, and works even if the commits are damaged.
func (s *Server) Delete(ctx context.Context, id graft.VolumeID, client remote.ClientID) error {
	if err := new(remote.ClientID).UnmarshalBinary(client[:]); err != nil {
		return err
	}
	info, err := s.bucket.ReadVolume(ctx, id)
	if err == nil {
		err = info.Unwritable
	}
	if err != nil && !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	// Write no tombstone if the floor could not be raised to it afterwards.
	if _, _, err := s.bucket.NewestFloor(ctx, id); err != nil {
		return err
	}
	if _, err := s.bucket.WritableStore(ctx); err != nil {
		return err
	}
	tombstone, err := s.bucket.WriteTombstone(ctx, id, client)
	if err == nil {
		err = s.bucket.RaiseFloorToTombstone(ctx, tombstone)
	}
	v := s.volumes.Acquire(id)
	defer s.volumes.Release(v)
	v.Forget()
	return err
}
