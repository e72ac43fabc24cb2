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
	// NextScan says when the mount should scan next.
	NextScan ScanTime
}

// A ScanTime says how soon the tracker needs its next scan.
type ScanTime int

const (
	// ScanAsPlanned keeps the scan that is already scheduled.
	ScanAsPlanned ScanTime = iota
	// ScanEventually is for a rollback journal, which may end without an event.
	ScanEventually
	// ScanLater is for a prepared WAL transaction. The fsync of the next transaction will
	// decide on it, so while transactions keep coming, a scan would only delay them.
	ScanLater
	// ScanSoon is for a WAL that a connection has just begun to use.
	ScanSoon
)

func (e *Effects) invalidate(pages *roaring.Bitmap) {
	if e.Pages == nil {
		e.Pages = roaring.New()
	}
	e.Pages.Or(pages)
}

func (e *Effects) requestScan(w ScanTime) { e.NextScan = max(e.NextScan, w) }
