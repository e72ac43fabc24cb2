package simulation

import "slices"

// A state is a sound database.
type state struct {
	database []byte
	print    fingerprint
	answer   string
}

// A history is the states that SQLite has committed to the plain files, since
// these were last put in place.
type history struct {
	states []*state
	// reached is the newest state that the volume has committed.
	reached int
	// astray says that the volume's last commit is not that state: it is a
	// doubtful one, or of content that has been replaced.
	astray bool
	// synced is the newest state that SQLite has acknowledged as being on disk.
	synced int
	doubts []doubt

	// sound has every state of the run, also those that were lost or replaced.
	sound   []*state
	byPrint map[fingerprint]*state
}

// A doubt is a transaction that was written out whole, but that SQLite has not
// committed, or not yet. A crash may still bring it about.
type doubt struct {
	*state
	// after is the state that it was written on.
	after int
	// mayCommit says that the tracker cannot wait for the outcome.
	mayCommit bool
}

func (h *history) current() *state { return h.states[h.last()] }

func (h *history) last() int { return len(h.states) - 1 }

// find returns the first state from that index on which has the fingerprint, or -1.
func (h *history) find(print fingerprint, from int) int {
	for i := from; i < len(h.states); i++ {
		if h.states[i].print == print {
			return i
		}
	}
	return -1
}

// findDoubt returns one that was written on that state or a later one, or nil.
func (h *history) findDoubt(print fingerprint, from int) *doubt {
	for _, d := range slices.Backward(h.doubts) {
		if d.print == print && d.after >= from {
			return &d
		}
	}
	return nil
}

// startAt begins the history anew with a state that is on disk.
func (h *history) startAt(s *state) {
	h.states = []*state{s}
	h.doubts = nil
	h.reached = 0
	h.synced = 0
	h.astray = true
}

// stateOf checks that the database is sound.
func (w *world) stateOf(database []byte) *state {
	h := &w.history
	s := &state{database: database, print: w.fingerprint(database)}
	if known := h.byPrint[s.print]; known != nil {
		s.answer = known.answer
		return s
	}
	var err error
	if s.answer, err = w.auditor.inspect(database); err != nil {
		w.failf("the database is not sound: %v", err)
	}
	h.byPrint[s.print] = s
	h.sound = append(h.sound, s)
	w.count("states checked by SQLite")
	return s
}

func (w *world) recoverState(files plainFiles) *state {
	database, err := w.auditor.recover(files)
	if err != nil {
		w.failf("SQLite cannot recover the files: %v", err)
	}
	return w.stateOf(database)
}

// doubt notes a database that is being synced with no journal in sight.
func (w *world) doubt(database []byte) {
	if !w.folder.apart {
		w.history.doubts = append(w.history.doubts, doubt{w.stateOf(slices.Clone(database)), w.history.last(), true})
	}
}
