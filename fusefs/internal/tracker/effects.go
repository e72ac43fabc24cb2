package tracker

import "github.com/RoaringBitmap/roaring/v2"

// Effects are what events have left for the mount to do.
type Effects struct {
	// Pages are the 4 KiB pages of the volume's file that changed other than by
	// a program's write. Unless it is nil, the length may have changed too.
	Pages *roaring.Bitmap
	// Rewritten says which side files the tracker has written to or emptied.
	Rewritten [kinds]bool
	// RestartedAfter is how many frames a WAL had that has just started over.
	RestartedAfter uint32
	Wake           Wake
}

// A Wake says when the tracker wants its next look.
type Wake int

const (
	// Unchanged leaves the next look as it is planned.
	Unchanged Wake = iota
	// Eventually is for a journal, which may end with no event.
	Eventually
	// Later is for a transaction that the next one's fsync will decide. While
	// those keep coming, a look would only get in their way.
	Later
	// Soon is for a WAL that a connection has begun to use.
	Soon
)

func (e *Effects) outdate(pages *roaring.Bitmap) {
	if e.Pages == nil {
		e.Pages = roaring.New()
	}
	e.Pages.Or(pages)
}

func (e *Effects) wake(w Wake) { e.Wake = max(e.Wake, w) }

// TakeEffects returns the effects of all events since it was last called.
func (t *Tracker) TakeEffects() Effects {
	effects := t.effects
	t.effects = Effects{}
	return effects
}
