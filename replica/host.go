package replica

import (
	"context"
	"errors"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"
)

// ErrBlocked says that a pull cannot be applied now, because programs on this client
// are using the volume.
var ErrBlocked = errors.New("the pull is blocked")

// A Host serves a volume to programs; in the daemon it is the mount. Only the
// host knows where the programs' transactions begin and end.
type Host interface {
	// CommitFinished commits any transactions that programs have finished, but that the
	// host has not noticed yet.
	CommitFinished() error

	// Switch calls s.Apply at a moment when no program is in a transaction,
	// and makes programs see the result. If no such moment comes soon, it fails
	// with ErrBlocked, and later calls Volume.RetryPull when a retry might succeed.
	Switch(ctx context.Context, s *Switch) error

	// MoveJournals moves away any journal files with transactions that the
	// volume lacks. If there are any, it calls fork to get the volume to move them to.
	MoveJournals(fork func() (*Volume, error)) error

	// Warnings returns messages for the volume's status. It never blocks.
	Warnings() []string

	// Withheld describes content that programs can see, but that the host has not
	// committed because it may be incomplete. It never blocks.
	Withheld() Withheld
}

// Withheld describes content that a host refuses to commit. It is zero if there is none.
type Withheld struct {
	// Reason says why the host refuses, and what a person can do.
	Reason string
	// Writes says that the content includes writes that a program relies on, as
	// opposed to only half a transaction or a journal.
	Writes bool
}

// A SwitchKind is the reason why a volume's content is to change.
type SwitchKind int

// The kinds of switch.
const (
	// Pull moves on to later remote commits.
	Pull SwitchKind = iota
	// Merge moves on to later remote commits, and keeps the local commits on top.
	Merge
	// Reset replaces the local commits, which are saved in a fork.
	Reset
	// Replace serves restore and import: Apply makes a commit in the remote, and then
	// moves to it. A person is waiting for it, so the host should try harder.
	Replace
)

// A Switch is a change of content that comes from the remote.
type Switch struct {
	Kind SwitchKind
	// FirstPage returns page 0 as it will be, and may fetch it.
	FirstPage func() ([]byte, error)
	// Save, in a Reset, uploads the local commits to the fork. Apply does that
	// too, but calling Save first shortens the time that programs are locked out.
	Save func() error
	// Refusal, in a Merge, is the error that Apply will return, if any. A host
	// that would refuse any merge of this content returns its own reason instead.
	Refusal error
	// Apply makes the change, and returns the pages that it may have changed.
	// It fails while anything is uncommitted.
	Apply func() (*roaring.Bitmap, error)
}

// noHost is the Host of a volume that no program can have open.
type noHost struct{}

func (noHost) CommitFinished() error { return nil }

func (noHost) Switch(_ context.Context, s *Switch) error {
	_, err := s.Apply()
	return err
}

func (noHost) MoveJournals(func() (*Volume, error)) error { return nil }

func (noHost) Warnings() []string { return nil }

func (noHost) Withheld() Withheld { return Withheld{} }

// A hostRef holds a volume's current Host.
type hostRef struct {
	mu   sync.Mutex // guards host; no other lock is taken under it
	host Host
}

func (r *hostRef) get() Host {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.host
}

func (r *hostRef) set(h Host) {
	if h == nil {
		h = noHost{}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.host = h
}

// SetHost makes h the volume's host. Nil means that there is none.
func (v *Volume) SetHost(h Host) { v.host.set(h) }

// RetryPull tells the volume that a pull which failed with ErrBlocked may now succeed.
func (v *Volume) RetryPull() { v.puller.applyWanted.raise() }
