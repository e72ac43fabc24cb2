package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"graft"
	"graft/remote"
	"graft/server/internal/format"
)

// Lookup implements remote.Metastore. It leaves the volume loaded, so that the
// PullGraft of a cold mount takes one more round trip.
func (s *Server) Lookup(ctx context.Context, idOrName string) (remote.Volume, error) {
	if remote.ShapedLikeID(idOrName) {
		id, err := graft.ParseVolumeID(idOrName)
		if err != nil {
			return remote.Volume{}, err
		}
		info, err := s.describe(ctx, id)
		if err != nil {
			return remote.Volume{}, err
		}
		return s.named(ctx, info)
	}
	if err := remote.CheckName(idOrName); err != nil {
		return remote.Volume{}, err
	}
	claim, err := s.newestClaim(ctx, idOrName)
	if err != nil {
		return remote.Volume{}, err
	}
	if claim == nil {
		_, err := s.readStore(ctx)
		if errors.Is(err, errNoStore) {
			return remote.Volume{}, fmt.Errorf("%w, nor any other; is its URL right?", &noVolumeError{idOrName})
		}
		return remote.Volume{}, cmp.Or(err, error(&noVolumeError{idOrName}))
	}
	info, err := s.describe(ctx, claim.Volume)
	switch {
	case errors.Is(err, graft.ErrDeleted):
		return remote.Volume{}, fmt.Errorf("%w: it was deleted", &noVolumeError{idOrName})
	case isNoVolume(err):
		return remote.Volume{}, &missingError{format.VolumeKey(claim.Volume)}
	case err != nil:
		return remote.Volume{}, err
	}
	return info.Volume, nil
}

// describe returns a volume that is not deleted. A damaged history does not hide
// it, as it is then to be verified or deleted.
func (s *Server) describe(ctx context.Context, id graft.VolumeID) (*format.Volume, error) {
	v := s.acquire(id)
	defer v.release()
	var st *state
	var err error
	if v.current() != nil {
		st, err = v.sync(ctx)
	} else if st, err = v.load(ctx); err == nil {
		v.offer(st)
	}
	switch {
	case errors.Is(err, graft.ErrDamaged):
		return s.readVolume(ctx, id)
	case errors.Is(err, errNoStore):
		return nil, fmt.Errorf("%w, nor any other; is its URL right?", &noVolumeError{id.String()})
	case err != nil:
		return nil, err
	case st.deleted():
		return nil, deletedError(id)
	}
	return st.info, nil
}

// named returns a volume, with no name if its maker died before claiming it.
func (s *Server) named(ctx context.Context, info *format.Volume) (remote.Volume, error) {
	volume := info.Volume
	if volume.Name == "" {
		return volume, nil
	}
	owns, err := s.holds(ctx, format.NameKey(info.Name, info.Claim), info.ID)
	if !owns {
		volume.Name = ""
	}
	return volume, err
}

// newestClaim returns the claim that counts, or nil. Most names are claimed
// once, so it asks for the first claim while it lists.
func (s *Server) newestClaim(ctx context.Context, name string) (*format.Claim, error) {
	var (
		n      uint64
		b      []byte
		getErr error
	)
	err := together(
		func() (err error) { n, err = s.highest(ctx, format.NamePrefix(name)); return err },
		func() error { b, getErr = s.get(ctx, format.NameKey(name, 1)); return nil },
	)
	if err != nil || n == 0 {
		return nil, err
	}
	if n > 1 || getErr != nil {
		if b, err = s.get(ctx, format.NameKey(name, n)); err != nil {
			return nil, err
		}
	}
	return format.DecodeClaim(name, n, b)
}

// newestCommit returns the end of a volume's log, reading no index. A collection
// never deletes that entry while it is the end.
func (s *Server) newestCommit(ctx context.Context, id graft.VolumeID) (*format.Commit, error) {
	for attempt := 1; ; attempt++ {
		lsn, err := s.highest(ctx, format.LogPrefix(id))
		if err != nil || lsn == 0 {
			return &format.Commit{Entry: emptyEntry(id)}, err
		}
		c, err := s.readCommit(ctx, id, graft.LSN(lsn))
		if !isMissing(err) || attempt == maxAttempts {
			return c, err
		}
	}
}

func (s *Server) volumeIDs(ctx context.Context) ([]graft.VolumeID, error) {
	var ids []graft.VolumeID
	for folder, err := range s.store.Folders(ctx, format.VolumesPrefix) {
		if err != nil {
			return nil, err
		}
		if id, err := graft.ParseVolumeID(folder); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// List implements remote.Metastore.
func (s *Server) List(ctx context.Context) ([]remote.Listing, error) {
	if _, err := s.readStore(ctx); errors.Is(err, errNoStore) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	ids, err := s.volumeIDs(ctx)
	if err != nil {
		return nil, err
	}
	if err := reserve(ctx, int64(len(ids))*entryCost); err != nil {
		return nil, err
	}
	listings := make([]remote.Listing, len(ids))
	err = inParallel(ctx, len(ids), parallelRequests, func(ctx context.Context, i int) error {
		info, err := s.readVolume(ctx, ids[i])
		if isNoVolume(err) || errors.Is(err, graft.ErrDeleted) {
			return nil
		} else if err != nil {
			return err
		}
		head, err := s.newestCommit(ctx, ids[i])
		if err != nil || head.Kind == remote.KindDelete {
			return err
		}
		listings[i].Head = head.Snapshot
		listings[i].Volume, err = s.named(ctx, info)
		return err
	})
	if err != nil {
		return nil, err
	}
	listings = slices.DeleteFunc(listings, func(l remote.Listing) bool { return l.Volume.ID.IsZero() })
	slices.SortStableFunc(listings, func(a, b remote.Listing) int { return cmp.Compare(a.Volume.Name, b.Volume.Name) })
	return listings, nil
}
