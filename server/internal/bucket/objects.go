package server

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// A missingError is an object that something names and the store lacks. That
// is damage, unless a checkpoint has since given the object up.
type missingError struct{ key string }

func (e *missingError) Error() string { return format.Damaged(e.key, "it is missing").Error() }

func (e *missingError) Unwrap() error { return graft.ErrDamaged }

func isMissing(err error) bool {
	var missing *missingError
	return errors.As(err, &missing)
}

// needed gives the error of a read of key its kind.
func needed(key string, err error) error {
	if errors.Is(err, objstore.ErrNoObject) {
		return &missingError{key}
	}
	return err
}

func (s *Server) get(ctx context.Context, key string) ([]byte, error) {
	b, err := s.store.Get(ctx, key)
	return b, needed(key, err)
}

func (s *Server) exists(ctx context.Context, key string) (bool, error) {
	_, err := s.store.Stat(ctx, key)
	if errors.Is(err, objstore.ErrNoObject) {
		return false, nil
	}
	return err == nil, err
}

// holds reports whether the object at key exists and has that id.
func (s *Server) holds(ctx context.Context, key string, id [16]byte) (bool, error) {
	var stored [16]byte
	err := objstore.ReadAt(ctx, s.store, key, format.IDOffset, stored[:])
	if errors.Is(err, objstore.ErrNoObject) {
		return false, nil
	}
	return err == nil && stored == id, err
}

// ensure writes an object for which any that is there already will do.
func (s *Server) ensure(ctx context.Context, key string, data []byte) error {
	if err := s.store.Create(ctx, key, data); !errors.Is(err, objstore.ErrObjectExists) {
		return err
	}
	return nil
}

// claim writes an object, and reports whether the key now holds one with that
// id. A key that is taken may have been taken by a try whose reply was lost.
func (s *Server) claim(ctx context.Context, key string, id [16]byte, data []byte) (bool, error) {
	err := s.store.Create(ctx, key, data)
	if errors.Is(err, objstore.ErrObjectExists) {
		return s.holds(ctx, key, id)
	}
	return err == nil, err
}

// A noVolumeError is the ErrNotFound of a volume, as opposed to a bucket's.
type noVolumeError struct{ idOrName string }

func (e *noVolumeError) Error() string {
	return fmt.Sprintf("%v: the remote has no volume %s", graft.ErrNotFound, e.idOrName)
}

func (e *noVolumeError) Unwrap() error { return graft.ErrNotFound }

func isNoVolume(err error) bool {
	var none *noVolumeError
	return errors.As(err, &none)
}

func deletedError(id graft.VolumeID) error { return fmt.Errorf("%w: %s", graft.ErrDeleted, id) }

func (s *Server) readVolume(ctx context.Context, id graft.VolumeID) (*format.Volume, error) {
	if id.IsZero() {
		return nil, errNoVolumeID
	}
	b, err := s.get(ctx, format.VolumeKey(id))
	if isMissing(err) {
		return nil, &noVolumeError{id.String()}
	}
	if err != nil {
		return nil, err
	}
	info, err := format.DecodeVolume(id, b)
	if err == nil && info.Abandoned {
		return nil, fmt.Errorf("%w: the fork %s was never finished", graft.ErrDeleted, id)
	}
	return info, err
}

var errNoVolumeID = fmt.Errorf("%w: no volume id was given", graft.ErrInvalid)

func (s *Server) readCommit(ctx context.Context, id graft.VolumeID, lsn graft.LSN) (*format.Commit, error) {
	b, err := s.get(ctx, format.LogKey(id, lsn))
	if err != nil {
		return nil, err
	}
	giveBack, err := borrow(ctx, int64(len(b))*storedByteCost)
	if err != nil {
		return nil, err
	}
	defer giveBack()
	return format.DecodeCommit(id, lsn, b)
}

// readFloor returns the zero floor for n = 0.
func (s *Server) readFloor(ctx context.Context, id graft.VolumeID, n uint64) (*format.Floor, error) {
	if n == 0 {
		return &format.Floor{}, nil
	}
	b, err := s.get(ctx, format.FloorKey(id, n))
	if err != nil {
		return nil, err
	}
	return format.DecodeFloor(id, n, b)
}

func (s *Server) readRoot(ctx context.Context, ref format.RootRef) (*format.Root, error) {
	b, err := s.get(ctx, ref.Key())
	if err != nil {
		return nil, err
	}
	return format.DecodeRoot(ref, b)
}

// readPart goes past the caches.
func (s *Server) readPart(ctx context.Context, ref format.PartRef) (*format.Part, error) {
	b, err := s.get(ctx, format.PartKey(ref.ID))
	if err != nil {
		return nil, err
	}
	return format.DecodePart(ref, b)
}
