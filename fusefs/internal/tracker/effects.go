package tracker

import "github.com/RoaringBitmap/roaring/v2"

// Effects are the work that the mount must do as a result of events.
type Effects struct {
	// Pages are the 4 KiB pages of the volume's file that changed without a
	// program's write, so that the kernel must drop them from its cache. If Pages is
	// not nil, the file's length may have changed too.
	Pages *roaring.Bitmap
	// Rewritten says which side files the tracker has written to or emptied.
	Rewritten [kinds]bool
	// RestartedAfter is set when a WAL has started a new generation. It is the number
	// of frames in the previous generation.
	RestartedAfter uint32
	// Wake says when the mount should scan next.
	Wake Wake
}

// A Wake says how soon the tracker needs its next scan.
type Wake int

const (
	// Unchanged keeps the scan that is already scheduled.
	Unchanged Wake = iota
	// Eventually is for a rollback journal, which may end without an event.
	Eventually
	// Later is for a prepared WAL transaction. The fsync of the next transaction will
	// decide on it, so while transactions keep coming, a scan would only delay them.
	Later
	// Soon is for a WAL that a connection has just begun to use.
	Soon
)

func (e *Effects) invalidate(pages *roaring.Bitmap) {
	if e.Pages == nil {
		e.Pages = roaring.New()
	}
	e.Pages.Or(pages)
}

func (e *Effects) requestScan(w Wake) { e.Wake = max(e.Wake, w) }
