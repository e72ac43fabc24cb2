//go:build linux

package fusefs

import (
	"time"

	"graft/fusefs/internal/tracker"
)

// Some of SQLite's commits cause no request at all. The tick finds them: soon
// while they keep coming, and less often when they do not. An idle WAL is left
// to an alarm, as waking costs more than looking.
const (
	soonestTick = time.Millisecond // after an alarm: about what a transaction takes
	fastTick    = 4 * time.Millisecond
	slowTick    = 40 * time.Millisecond
	idleTick    = 2 * time.Second
)

// A ticker is guarded by the mount's txMu.
type ticker struct {
	timer   *time.Timer
	period  time.Duration // zero while the timer is not set
	lastErr string
}

func (t *ticker) stop() {
	if t.timer != nil {
		t.timer.Stop()
	}
}

func (m *Mount) wakeLocked(wake tracker.Wake) {
	switch {
	case m.opts.ReadOnly:
	case wake == tracker.Soon:
		m.tickSoonLocked()
	case wake == tracker.Later && m.stale == nil:
		m.tickInLocked(fastTick)
	case wake != tracker.Unchanged && (m.ticker.period == 0 || m.ticker.period == idleTick):
		m.tickInLocked(slowTick)
	}
}

func (m *Mount) tickSoonLocked() {
	if m.ticker.period != fastTick {
		m.tickInLocked(fastTick)
	}
}

func (m *Mount) tickInLocked(period time.Duration) {
	m.ticker.period = period
	if m.ticker.timer == nil {
		m.ticker.timer = time.AfterFunc(period, m.tick)
	} else {
		m.ticker.timer.Reset(period)
	}
}

// armLocked reports whether nothing but a write to the WAL can bring a commit,
// and such a write will now bring a tick.
func (m *Mount) armLocked() bool {
	m.mu.Lock()
	n := m.scratchNodeLocked(tracker.WAL)
	armed := n != nil && n.fd != nil && alarms.set(n.fd, func() {
		m.txMu.Lock()
		defer m.txMu.Unlock()
		m.tickInLocked(soonestTick)
	})
	m.mu.Unlock()
	// A writer that was quicker than the alarm may publish with no further write.
	return armed && m.tracker.AwaitsWAL()
}

func (m *Mount) tick() {
	_ = m.withTracker(func() error { // it fails only once the mount has ended
		m.tickLocked()
		return nil
	})
	_ = m.settleUnpublished() // the next tick tries again, and a status reports it
}

func (m *Mount) tickLocked() {
	before := m.volume.NewestLSN()
	began := time.Now()
	err := m.tracker.Look()
	if err != nil && err.Error() != m.ticker.lastErr {
		m.ticker.lastErr = err.Error()
		m.log.Warn("cannot commit what SQLite wrote", "err", err)
	}
	switch {
	case !m.tracker.NeedsLooks():
		m.ticker.period = 0
	case m.volume.NewestLSN() != before:
		m.tickInLocked(fastTick)
	case err == nil && m.ticker.period >= slowTick && m.armLocked():
		m.tickInLocked(idleTick)
	default: // a large transaction that is not over is read again each time
		m.tickInLocked(max(min(2*m.ticker.period, slowTick), 10*time.Since(began), fastTick+1))
	}
}
