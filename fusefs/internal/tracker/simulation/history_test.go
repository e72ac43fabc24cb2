package simulation

import "slices"

// A state is a consistent database.
type state struct {
	database []byte
	hash     fingerprint
	answer   string
}

// A history is the states that SQLite has committed to the plain files, since
// these were last put in place.
type history struct {
	states []*state
	// reached is the newest state that the volume has committed.
	reached int
	// offHistory is true if the volume's last commit is not the state at reached. It is
	// then a transaction in doubt, or content that has since been replaced.
	offHistory bool
	// synced is the newest state that SQLite has acknowledged as being on disk.
	synced  int
	inDoubt []inDoubtTxn

	// validStates has every state of the run, including those that were lost or replaced.
	validStates []*state
	byHash      map[fingerprint]*state
}

// An inDoubtTxn is a transaction that was written completely, but that SQLite has not
// committed. Recovery after a crash may still commit it.
type inDoubtTxn struct {
	*state
	// after is the state that it was written on.
	after int
	// mayCommit is true if the tracker must commit the transaction without waiting for its
	// outcome.
	mayCommit bool
}

func (h *history) current() *state { return h.states[h.last()] }

func (h *history) last() int { return len(h.states) - 1 }

// find returns the first state from that index on which has the fingerprint, or -1.
func (h *history) find(hash fingerprint, from int) int {
	for i := from; i < len(h.states); i++ {
		if h.states[i].hash == hash {
			return i
		}
	}
	return -1
}

// findInDoubt returns a transaction in doubt with that fingerprint that was written on the
// state at from or a later state, or nil.
func (h *history) findInDoubt(hash fingerprint, from int) *inDoubtTxn {
	for _, d := range slices.Backward(h.inDoubt) {
		if d.hash == hash && d.after >= from {
			return &d
		}
	}
	return nil
}

// startAt begins the history anew with a state that is on disk.
func (h *history) startAt(s *state) {
	h.states = []*state{s}
	h.inDoubt = nil
	h.reached = 0
	h.synced = 0
	h.offHistory = true
}

// stateOf checks the database's integrity, and returns its state.
func (w *world) stateOf(database []byte) *state {
	h := &w.history
	s := &state{database: database, hash: w.fingerprint(database)}
	if known := h.byHash[s.hash]; known != nil {
		s.answer = known.answer
		return s
	}
	var err error
	s.answer, err = w.auditor.inspect(database)
	if err != nil {
		w.failf("the database is damaged: %v", err)
	}
	h.byHash[s.hash] = s
	h.validStates = append(h.validStates, s)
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

// noteInDoubt records a database that is being synced without a journal that the tracker
// can see.
func (w *world) noteInDoubt(database []byte) {
	if !w.folder.diverged {
		w.history.inDoubt = append(w.history.inDoubt, inDoubtTxn{w.stateOf(slices.Clone(database)), w.history.last(), true})
	}
}
