package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/memory"
	"graft/server/internal/parallel"
)

// Lookup implements remote.Metastore. It also loads the volume into the cache, so that
// the PullGraft of a new mount, which comes next, takes only one round trip.
func (s *Server) Lookup(ctx context.Context, idOrName string) (remote.Volume, error) {
	if !remote.ShapedLikeID(idOrName) {
		return s.lookupName(ctx, idOrName)
	}
	id, err := graft.ParseVolumeID(idOrName)
	if err != nil {
		return remote.Volume{}, err
	}
	info, err := s.lookupID(ctx, id)
	if err != nil {
		return remote.Volume{}, err
	}
	return s.withClaimedName(ctx, info)
}

func (s *Server) lookupName(ctx context.Context, name string) (remote.Volume, error) {
	if err := remote.CheckName(name); err != nil {
		return remote.Volume{}, err
	}
	claim, err := s.bucket.NewestClaim(ctx, name)
	if err != nil {
		return remote.Volume{}, err
	}
	if claim == nil {
		_, err := s.bucket.ReadStore(ctx)
		if errors.Is(err, bucket.ErrNoStore) {
			return remote.Volume{}, emptyStoreError(name)
		}
		return remote.Volume{}, cmp.Or(err, error(&bucket.NoVolumeError{IDOrName: name}))
	}
	info, err := s.lookupID(ctx, claim.Volume)
	switch {
	case errors.Is(err, graft.ErrDeleted):
		return remote.Volume{}, fmt.Errorf("%w: it was deleted", &bucket.NoVolumeError{IDOrName: name})
	case bucket.IsNoVolume(err):
		return remote.Volume{}, &bucket.MissingError{Key: format.VolumeKey(claim.Volume)}
	case err != nil:
		return remote.Volume{}, err
	}
	return info.Volume, nil
}

// lookupID returns a volume that is not deleted. It also returns a volume whose history
// is damaged, so that the user can verify or delete it.
func (s *Server) lookupID(ctx context.Context, id graft.VolumeID) (*format.Volume, error) {
	v := s.volumes.Acquire(id)
	defer s.volumes.Release(v)
	st, err := v.Preload(ctx)
	switch {
	case errors.Is(err, graft.ErrDamaged):
		return s.bucket.ReadVolume(ctx, id)
	case errors.Is(err, bucket.ErrNoStore):
		return nil, emptyStoreError(id.String())
	case err != nil:
		return nil, err
	case st.Deleted():
		return nil, bucket.DeletedError(id)
	}
	return st.Info(), nil
}

// withClaimedName returns a volume as clients see it. It has no name if the process that
// created it died before it had claimed the name.
func (s *Server) withClaimedName(ctx context.Context, info *format.Volume) (remote.Volume, error) {
	volume := info.Volume
	if volume.Name == "" {
		return volume, nil
	}
	claimed, err := s.bucket.HasID(ctx, format.NameKey(info.Name, info.Claim), info.ID)
	if !claimed {
		volume.Name = ""
	}
	return volume, err
}

// List implements remote.Metastore.
func (s *Server) List(ctx context.Context) ([]remote.Listing, error) {
	if _, err := s.bucket.ReadStore(ctx); errors.Is(err, bucket.ErrNoStore) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	ids, err := s.bucket.VolumeIDs(ctx)
	if err != nil {
		return nil, err
	}
	if err := memory.Reserve(ctx, int64(len(ids))*memory.EntryCost); err != nil {
		return nil, err
	}
	listings := make([]remote.Listing, len(ids))
	err = parallel.ForEach(ctx, len(ids), bucket.ParallelRequests, func(ctx context.Context, i int) error {
		info, err := s.bucket.ReadVolume(ctx, ids[i])
		if bucket.IsNoVolume(err) || errors.Is(err, graft.ErrDeleted) {
			return nil
		} else if err != nil {
			return err
		}
		head, err := s.bucket.NewestCommit(ctx, ids[i])
		if err != nil || head.Kind == remote.KindDelete {
			return err
		}
		listings[i].Head = head.Snapshot
		listings[i].Volume, err = s.withClaimedName(ctx, info)
		return err
	})
	if err != nil {
		return nil, err
	}
	listings = slices.DeleteFunc(listings, func(l remote.Listing) bool { return l.Volume.ID.IsZero() })
	slices.SortStableFunc(listings, func(a, b remote.Listing) int { return cmp.Compare(a.Volume.Name, b.Volume.Name) })
	return listings, nil
}
