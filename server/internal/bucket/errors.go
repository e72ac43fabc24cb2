package bucket

import (
	"errors"
	"fmt"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

var (
	// ErrNoStore means that nothing has been created at the remote's URL.
	ErrNoStore = fmt.Errorf("%w: the remote holds no store; is its URL right? `graft create` makes one", graft.ErrNotFound)
	// ErrNoVolumeID means that a request has the zero id for its volume.
	ErrNoVolumeID = fmt.Errorf("%w: no volume id was given", graft.ErrInvalid)
	// ErrClosed is the error of work that ended because its server was closed.
	ErrClosed = fmt.Errorf("%w: it was closed", graft.ErrUnavailable)
)

// A MissingError means that the store lacks an object that is referenced. That is
// damage, unless a checkpoint has dropped the object since the reference was read.
type MissingError struct{ Key string }

func (e *MissingError) Error() string { return format.Damaged(e.Key, "it is missing").Error() }

func (e *MissingError) Unwrap() error { return graft.ErrDamaged }

// IsMissing reports whether err is a MissingError.
func IsMissing(err error) bool {
	_, ok := errors.AsType[*MissingError](err)
	return ok
}

// asMissing turns the store's "no such object" into a MissingError.
func asMissing(key string, err error) error {
	if errors.Is(err, objstore.ErrNoObject) {
		return &MissingError{key}
	}
	return err
}

// A NoVolumeError is the graft.ErrNotFound of a volume. The type tells it from
// that of a missing S3 bucket.
type NoVolumeError struct{ IDOrName string }

func (e *NoVolumeError) Error() string {
	return fmt.Sprintf("%v: the remote has no volume %s", graft.ErrNotFound, e.IDOrName)
}

func (e *NoVolumeError) Unwrap() error { return graft.ErrNotFound }

// IsNoVolume reports whether err is a NoVolumeError.
func IsNoVolume(err error) bool {
	_, ok := errors.AsType[*NoVolumeError](err)
	return ok
}

// DeletedError returns the error for a call on a deleted volume.
func DeletedError(id graft.VolumeID) error { return fmt.Errorf("%w: %s", graft.ErrDeleted, id) }
