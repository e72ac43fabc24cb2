package server

import (
	"context"
	"errors"

	"graft"
	"graft/internal/objstore"
	"graft/remote"
	"graft/server/internal/format"
)

// Delete implements remote.Metastore. It reads no index and needs no sound
// commit, since a damaged volume stops every collection until it is deleted.
// Deleting a volume twice is no error.
func (s *Server) Delete(ctx context.Context, id graft.VolumeID, client remote.ClientID) error {
	if err := new(remote.ClientID).UnmarshalBinary(client[:]); err != nil {
		return err
	}
	info, err := s.readVolume(ctx, id)
	if err == nil {
		err = info.Unwritable
	}
	if err != nil && !errors.Is(err, graft.ErrDamaged) {
		return err
	}
	if _, _, err := s.lastFloor(ctx, id); err != nil {
		return err
	}
	if _, err := s.writableStore(ctx); err != nil {
		return err
	}
	tombstone, err := s.endLog(ctx, id, client)
	if err == nil {
		err = s.bury(ctx, tombstone)
	}
	v := s.acquire(id)
	defer v.release()
	v.replace(nil)
	return err
}

// endLog writes a volume's last entry. What it has written counts only when a
// listing shows it at the end, and not in a gap below a floor.
func (s *Server) endLog(ctx context.Context, id graft.VolumeID, client remote.ClientID) (format.Entry, error) {
	for {
		lsn, err := s.highest(ctx, format.LogPrefix(id))
		if err != nil {
			return format.Entry{}, err
		}
		head := emptyEntry(id)
		if head.Snapshot.LSN = graft.LSN(lsn); lsn > 0 {
			c, err := s.readCommit(ctx, id, head.Snapshot.LSN)
			switch {
			case err == nil && c.Kind == remote.KindDelete:
				return c.Entry, nil
			case err == nil:
				head, err = c.Entry, c.Unwritable
			case errors.Is(err, graft.ErrDamaged):
				err = nil
			}
			if err != nil {
				return format.Entry{}, err
			}
		}
		c := s.follow(head, graft.NewCommitID(), client, remote.KindDelete)
		if err := s.ensure(ctx, c.Key(), c.Encode()); err != nil {
			return format.Entry{}, err
		}
	}
}

// bury raises the floor to a volume's last entry, which gives up all its pages.
func (s *Server) bury(ctx context.Context, tombstone format.Entry) error {
	id := tombstone.Snapshot.Volume
	for {
		n, buried, err := s.lastFloor(ctx, id)
		if err != nil || buried {
			return err
		}
		floor := &format.Floor{Number: n + 1, Entry: tombstone}
		if err := s.store.Create(ctx, floor.Key(), floor.Encode()); !errors.Is(err, objstore.ErrObjectExists) {
			return err
		}
	}
}

// lastFloor returns the number of the newest floor, and whether that ends the
// volume. It fails if no floor may follow, and passes over damage.
func (s *Server) lastFloor(ctx context.Context, id graft.VolumeID) (n uint64, buried bool, err error) {
	if n, err = s.highest(ctx, format.FloorPrefix(id)); err != nil {
		return 0, false, err
	}
	floor, err := s.readFloor(ctx, id, n)
	if errors.Is(err, graft.ErrDamaged) {
		return n, false, nil
	}
	if err != nil {
		return 0, false, err
	}
	return n, floor.Kind == remote.KindDelete, floor.Unwritable
}
