package index

import (
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// A serialScheduler lets Pebble run one compaction at a time.
//
// Pebble's default scheduler has the same limit here, but it wakes ten times a
// second to see whether the limit has changed, which keeps an idle daemon busy.
// This scheduler has no goroutine: when a compaction ends, it starts the next.
type serialScheduler struct {
	db     pebble.DBForCompaction // set by Register, before any other call
	offers sync.WaitGroup         // calls of db in progress

	// mu guards the fields below. Pebble holds its own locks when it calls
	// TrySchedule, so mu is never held during a call of db.
	mu sync.Mutex
	// busy says that a compaction runs, or that Done is looking for the next.
	busy bool
	// mayBeWaiting says that db may have a compaction to run. Once Pebble has
	// been refused, it does not ask again but waits for an offer.
	mayBeWaiting bool
	unregistered bool
}

func (s *serialScheduler) Register(_ int, db pebble.DBForCompaction) { s.db = db }

func (s *serialScheduler) Unregister() {
	s.mu.Lock()
	s.unregistered = true
	s.mu.Unlock()
	s.offers.Wait()
}

func (s *serialScheduler) TrySchedule() (bool, pebble.CompactionGrantHandle) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.busy || s.unregistered {
		s.mayBeWaiting = true
		return false, nil
	}
	s.busy = true
	return true, s
}

// Done is called when a compaction ends. It offers Pebble another, and repeats
// the offer if TrySchedule refused a compaction in the meantime.
func (s *serialScheduler) Done() {
	s.mu.Lock()
	s.mayBeWaiting = true
	s.mu.Unlock()
	for s.beginOffer() {
		waiting, _ := s.db.GetWaitingCompaction()
		accepted := waiting && s.db.Schedule(s)
		s.offers.Done()
		if accepted {
			return
		}
	}
}

// beginOffer reports whether an offer is due. If not, the scheduler becomes idle.
func (s *serialScheduler) beginOffer() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unregistered || !s.mayBeWaiting {
		s.busy = false
		return false
	}
	s.mayBeWaiting = false
	s.offers.Add(1)
	return true
}

func (*serialScheduler) UpdateGetAllowedWithoutPermission()                {}
func (*serialScheduler) Started()                                          {}
func (*serialScheduler) MeasureCPU(pebble.CompactionGoroutineKind)         {}
func (*serialScheduler) CumulativeStats(pebble.CompactionGrantHandleStats) {}
