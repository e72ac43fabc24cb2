package replica

import (
	"context"
	"errors"

	"github.com/RoaringBitmap/roaring/v2"
)

// ErrHeld is the error of a pull that programs on this client hold back.
var ErrHeld = errors.New("the pull is held back")

// A Host shows a volume to programs. It alone knows where their transactions
// begin and end.
type Host interface {
	// Look commits what programs have finished but the host has not yet seen.
	Look() error

	// Switch calls s.Apply at a moment when no program is in a transaction,
	// and makes programs see the result. If it finds no such moment shortly, it
	// fails with ErrHeld, and calls Volume.Nudge when it is worth another try.
	Switch(ctx context.Context, s *Switch) error

	// MoveJournals takes away the files that hold transactions which the volume
	// lacks. If there are any, it calls fork for the volume that is to keep them.
	MoveJournals(fork func() (*Volume, error)) error

	// Warnings returns what a person should know. It never blocks.
	Warnings() []string

	// Withheld returns what programs have that the host keeps out of the
	// volume, for lack of evidence that it is whole. It never blocks.
	Withheld() Withheld
}

// Withheld is zero while a host keeps nothing out of the volume.
type Withheld struct {
	// Reason says why it does, and what a person can do.
	Reason string
	// Writes says that the file has writes that a program relies on, and not only
	// half a transaction, or a journal beside it.
	Writes bool
}

// A SwitchKind is the reason why a volume's content is to change.
type SwitchKind int

// The kinds of switch.
const (
	// Pull moves on to later remote commits.
	Pull SwitchKind = iota
	// Merge does so under the local commits.
	Merge
	// Reset replaces the local commits, which are saved in a fork.
	Reset
	// Replace is a Pull of a commit that Apply itself makes in the remote. A person
	// waits for it.
	Replace
)

// A Switch is a change of content that comes from the remote.
type Switch struct {
	Kind SwitchKind
	// FirstPage returns page 0 as it will be, and may fetch it.
	FirstPage func() ([]byte, error)
	// Save, in a Reset, saves what is committed. Apply does so too, but after
	// Save it has little left to do while programs are shut out.
	Save func() error
	// Refusal, in a Merge, is why Apply will fail. A host that refuses the
	// content whatever its pages are gives its own reason instead.
	Refusal error
	// Apply makes the change, and returns the pages that it may have changed.
	// It refuses while anything is uncommitted.
	Apply func() (*roaring.Bitmap, error)
}

// noHost stands in while no program can have the volume open.
type noHost struct{}

func (noHost) Look() error { return nil }

func (noHost) Switch(_ context.Context, s *Switch) error {
	_, err := s.Apply()
	return err
}

func (noHost) MoveJournals(func() (*Volume, error)) error { return nil }

func (noHost) Warnings() []string { return nil }

func (noHost) Withheld() Withheld { return Withheld{} }

// SetHost makes h the volume's host. Nil is none.
func (v *Volume) SetHost(h Host) {
	if h == nil {
		h = noHost{}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.host = h
}

func (v *Volume) currentHost() Host {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.host
}

// Nudge says that what held back a pull may have gone.
func (v *Volume) Nudge() { v.pullable.raise() }
