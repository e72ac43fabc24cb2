package tracker

// A handleSet knows which handles of the database are open, and which handles
// played a part in the most recent events.
type handleSet struct {
	// open has the database's handles that are neither released nor left with a
	// replaced file.
	open map[*Handle]struct{}
	// pulls counts the pulls that were applied while connections stayed open.
	pulls uint64

	// justOpened is the side file's handle that the latest event opened. Every scan
	// sets it to nil.
	justOpened *Handle
	// lastWriter is the database handle through which a connection last committed.
	lastWriter *Handle
	// lastJournal is the handle of the last journal that ended in a commit.
	lastJournal *Handle
}

func newHandleSet() *handleSet { return &handleSet{open: map[*Handle]struct{}{}} }

// newHandle returns a handle, and adds it to the set if it is for the database.
func (s *handleSet) newHandle(kind Kind, access Access) *Handle {
	h := &Handle{kind: kind, access: access, pullsSeen: s.pulls}
	if kind == Database {
		s.open[h] = struct{}{}
	}
	return h
}

// release removes a handle of the database. It reports false if the handle
// belonged to a file that has been replaced.
func (s *handleSet) release(h *Handle) bool {
	_, current := s.open[h]
	delete(s.open, h)
	h.released = true
	return current
}

func (s *handleSet) anyOpen() bool { return len(s.open) > 0 }

func (s *handleSet) hasWriter() bool {
	for h := range s.open {
		if h.access != ReadOnly {
			return true
		}
	}
	return false
}

// fenceAll is called when the open handles keep a file that is no longer the
// volume's. Their writes fail from now on.
func (s *handleSet) fenceAll() {
	for h := range s.open {
		h.fenced = true
		h.released = true
	}
	clear(s.open)
}

// mayHaveMissedPull reports whether the handle's connection may still have cached
// content from before the last pull. The handle may be nil.
func (s *handleSet) mayHaveMissedPull(h *Handle) bool { return h != nil && h.pullsSeen != s.pulls }

// markUpToDate records that the handle's connection has seen the last pull.
func (s *handleSet) markUpToDate(h *Handle) { h.pullsSeen = s.pulls }
