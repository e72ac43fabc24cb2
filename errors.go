package graft

import (
	"errors"
	"fmt"
)

// The kinds of error. Graft's errors wrap these, also when they come from a server, so
// test for a kind with [errors.Is].
var (
	// ErrInvalid means that an argument is wrong, so that retrying cannot help.
	ErrInvalid = errors.New("invalid argument")
	// ErrNotFound means that a volume, commit or store does not exist.
	ErrNotFound = errors.New("not found")
	// ErrExists means that a name is already taken.
	ErrExists = errors.New("already exists")
	// ErrDeleted means that the volume was deleted.
	ErrDeleted = errors.New("volume was deleted")
	// ErrConflict means that a commit was refused, because the commit that it was based on
	// is no longer the newest.
	ErrConflict = errors.New("conflict")
	// ErrDiverged means that a snapshot is not part of the remote's history, as can happen
	// after the store was restored from a backup.
	ErrDiverged = errors.New("the remote has another history")
	// ErrGone means that a commit or page is no longer stored, because a checkpoint has
	// dropped that part of the history.
	ErrGone = errors.New("no longer kept")
	// ErrDenied means that the remote refused the token or the keys.
	ErrDenied = errors.New("access denied")
	// ErrUnavailable means that the remote is unreachable or overloaded. The same call may
	// work later. A write that failed with this error may still have taken effect.
	ErrUnavailable = errors.New("remote unavailable")
	// ErrDamaged means that stored data is missing or fails its checks.
	ErrDamaged = errors.New("damaged")
	// ErrUnsupported means that data is in the format of a later release, or that the
	// store lacks a feature that Graft needs to order commits.
	ErrUnsupported = errors.New("unsupported")
	// ErrTooLarge means that a volume or a request exceeds a documented limit.
	ErrTooLarge = errors.New("too large")
)

// A FloorError is the [ErrGone] that a call returns when it asks for a point before the
// floor, which is the oldest commit that the remote still keeps.
type FloorError struct {
	// Floor is the oldest commit that is kept.
	Floor LSN
}

func (e *FloorError) Error() string {
	return fmt.Sprintf("%v: the oldest commit is %d", ErrGone, e.Floor)
}

// Unwrap returns ErrGone.
func (e *FloorError) Unwrap() error { return ErrGone }
