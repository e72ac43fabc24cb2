package replica

import (
	"sync"
	"time"

	"graft/remote"
)

// progressWatchers reports the progress of the running push to every caller that
// waits for a push. The running push may be another caller's, or the background's.
type progressWatchers struct {
	mu  sync.Mutex // guards all, and the byte count of each meter
	all map[*remote.Progress]struct{}
}

func (w *progressWatchers) add(progress remote.Progress) (remove func()) {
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

// meter returns the Meter for a try that starts with done bytes already uploaded.
func (w *progressWatchers) meter(done, total int64) remote.Meter {
	return func(bytes int64) {
		w.mu.Lock()
		defer w.mu.Unlock()
		done = min(done+bytes, total)
		for progress := range w.all {
			progress.Report(done, total)
		}
	}
}

// A Watchdog detects that the tries of an upload make no progress. Either no
// byte moves, or the tries keep failing without getting further than before.
type Watchdog struct {
	timeout   time.Duration
	onTimeout func()
	timer     *time.Timer

	mu         sync.Mutex // guards the fields below
	furthest   int64
	furthestAt time.Time
}

// NewWatchdog returns a Watchdog that calls onTimeout after that long without progress.
func NewWatchdog(timeout time.Duration, onTimeout func()) *Watchdog {
	return &Watchdog{timeout: timeout, onTimeout: onTimeout, timer: time.AfterFunc(timeout, onTimeout), furthestAt: time.Now()}
}

// Progress is the remote.Progress to pass to each try.
func (w *Watchdog) Progress(done, _ int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Reset(w.timeout)
	if done > w.furthest {
		w.furthest = done
		w.furthestAt = time.Now()
	}
}

// Failed says that a try has failed.
func (w *Watchdog) Failed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.furthestAt) > w.timeout {
		w.onTimeout()
	}
}

// Stop stops the watchdog.
func (w *Watchdog) Stop() { w.timer.Stop() }
