package graft

import (
	"errors"
	"fmt"
)

// The kinds of failure. An error is given its kind where it arises and keeps
// it across the network, so test for one with errors.Is.
var (
	// ErrInvalid is an argument that can never work.
	ErrInvalid = errors.New("invalid argument")
	// ErrNotFound is a volume, commit or store that does not exist.
	ErrNotFound = errors.New("not found")
	// ErrExists is a name that is taken.
	ErrExists = errors.New("already exists")
	// ErrDeleted is a volume that was deleted.
	ErrDeleted = errors.New("volume was deleted")
	// ErrConflict is a commit whose base is no longer the newest.
	ErrConflict = errors.New("conflict")
	// ErrDiverged is a snapshot that is no part of the remote's history.
	ErrDiverged = errors.New("the remote has another history")
	// ErrGone is a commit or page that a checkpoint has given up.
	ErrGone = errors.New("no longer kept")
	// ErrDenied is a token or key that the remote refuses.
	ErrDenied = errors.New("access denied")
	// ErrUnavailable is a remote that is away or overloaded. The same call may
	// work later, and a write that failed so may have taken effect.
	ErrUnavailable = errors.New("remote unavailable")
	// ErrDamaged is stored data that is missing or fails its checks.
	ErrDamaged = errors.New("damaged")
	// ErrUnsupported is a format from a later release, or a store that cannot
	// order commits.
	ErrUnsupported = errors.New("unsupported")
	// ErrTooLarge is a volume or a request beyond a stated limit.
	ErrTooLarge = errors.New("too large")
)

// A FloorError is the ErrGone of a point that lies before the oldest commit
// that is kept.
type FloorError struct {
	// Floor is the oldest commit that is kept.
	Floor LSN
}

func (e *FloorError) Error() string {
	return fmt.Sprintf("%v: the oldest commit is %d", ErrGone, e.Floor)
}

// Unwrap returns ErrGone.
func (e *FloorError) Unwrap() error { return ErrGone }
