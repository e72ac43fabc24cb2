//go:build linux

package fusefs

import (
	"time"

	"graft/fusefs/internal/tracker"
)

// Some of SQLite's commits cause no request at all, so the committer also scans the
// journals. It scans often while commits keep coming, and less often when they stop.
// An idle WAL is watched with inotify instead. A busy one is not, because being
// woken for each write costs more than scanning.
const (
	afterWriteTick = time.Millisecond // after inotify's event: about as long as a transaction takes
	fastTick       = 4 * time.Millisecond
	slowTick       = 40 * time.Millisecond
	idleTick       = 2 * time.Second // while inotify watches
)

// A ticker schedules the committer's next scan. It has no lock of its own: the
// committer's mutex guards it.
type ticker struct {
	tick   func() // runs in its own goroutine
	timer  *time.Timer
	period time.Duration // the last delay that was scheduled, or zero if scanning is off
}

func (t *ticker) schedule(period time.Duration) {
	t.period = period
	if t.timer == nil {
		t.timer = time.AfterFunc(period, t.tick)
	} else {
		t.timer.Reset(period)
	}
}

// soon schedules a fast tick, but does not postpone one that is already scheduled.
func (t *ticker) soon() {
	if t.period != fastTick {
		t.schedule(fastTick)
	}
}

// reschedule does what the tracker has asked for after an event. While the kernel has stale
// pages, the tick that will drop them must not be postponed.
func (t *ticker) reschedule(next tracker.ScanTime, hasStalePages bool) {
	switch {
	case next == tracker.ScanSoon:
		t.soon()
	case next == tracker.ScanLater && !hasStalePages:
		t.schedule(fastTick)
	case next != tracker.ScanAsPlanned && (t.period == 0 || t.period == idleTick):
		t.schedule(slowTick)
	}
}

// backOff schedules the tick after one that found no commit and took the given time.
// Each scan reads an unfinished transaction again, so a large one is scanned seldom.
// The period always exceeds fastTick, so that soon can still bring the tick forward.
func (t *ticker) backOff(took time.Duration) {
	t.schedule(max(min(2*t.period, slowTick), 10*took, fastTick+1))
}

// hasSlowed reports whether backOff has reached its usual limit.
func (t *ticker) hasSlowed() bool { return t.period >= slowTick }

// pause records that no further tick is needed until reschedule asks for one.
func (t *ticker) pause() { t.period = 0 }

func (t *ticker) stop() {
	if t.timer != nil {
		t.timer.Stop()
	}
}
