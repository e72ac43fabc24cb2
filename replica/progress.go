package replica

import (
	"sync"
	"time"

	"graft/remote"
)

// pushWatchers pass the progress of a volume's push to all who wait for it,
// since the one at work may be another caller's or the background's.
type pushWatchers struct {
	mu  sync.Mutex // guards all, and the count of each meter
	all map[*remote.Progress]struct{}
}

func (w *pushWatchers) add(progress remote.Progress) (remove func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.all == nil {
		w.all = map[*remote.Progress]struct{}{}
	}
	w.all[&progress] = struct{}{}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.all, &progress)
	}
}

// meter returns that of an attempt which begins with some bytes done.
func (w *pushWatchers) meter(done, total int64) remote.Meter {
	return func(bytes int64) {
		w.mu.Lock()
		defer w.mu.Unlock()
		done = min(done+bytes, total)
		for progress := range w.all {
			progress.Report(done, total)
		}
	}
}

// A Watchdog tells when the tries of a push have come to a standstill: no byte
// moves, or they fail and get no further.
type Watchdog struct {
	patience time.Duration
	giveUp   func()
	timer    *time.Timer

	mu       sync.Mutex // guards the fields below
	furthest int64
	gained   time.Time
}

// NewWatchdog returns one that calls giveUp after a standstill of that length.
func NewWatchdog(patience time.Duration, giveUp func()) *Watchdog {
	return &Watchdog{patience: patience, giveUp: giveUp, timer: time.AfterFunc(patience, giveUp), gained: time.Now()}
}

// Progress is the remote.Progress of each try.
func (w *Watchdog) Progress(done, _ int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Reset(w.patience)
	if done > w.furthest {
		w.furthest, w.gained = done, time.Now()
	}
}

// Failed says that a try has failed.
func (w *Watchdog) Failed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.gained) > w.patience {
		w.giveUp()
	}
}

// Stop ends the watch.
func (w *Watchdog) Stop() { w.timer.Stop() }
