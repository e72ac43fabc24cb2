package mountstate

import (
	"strings"
	"sync"
	"time"
	"unicode/utf8"
)

// A Store holds the state of a running mount. Changes stay in memory until Save.
type Store struct {
	dir Dir

	mu    sync.Mutex // guards state; it is never held during I/O, and no other lock is taken under it
	state State
}

// NewStore continues from the last mount's state. Until SaveClean, what it saves
// tells the next mount that this one crashed.
func NewStore(dir Dir, last State) *Store {
	last.Clean = false
	last.Databases = nil
	return &Store{dir: dir, state: last}
}

// Get returns a copy of the state.
func (s *Store) Get() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// Update applies change to the state, and reports whether that altered anything.
func (s *Store) Update(change func(*State)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.state
	change(&s.state)
	return s.state != before
}

// Touch records that the file's content has changed just now.
func (s *Store) Touch() {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state.Modified = now
	s.state.Changed = now
}

// Save writes the state to disk. Calls of Save and SaveClean must not overlap.
func (s *Store) Save() error { return s.Get().Save(s.dir) }

// SaveClean saves the state of a mount that has ended in order, with its list of
// the side files that are databases.
func (s *Store) SaveClean(databases []string) error {
	s.Update(func(state *State) {
		state.Clean = true
		// JSON would corrupt a name that is not UTF-8. Without a list, the next mount searches.
		if utf8.ValidString(strings.Join(databases, "/")) {
			state.Databases = &databases
		}
	})
	return s.Save()
}
