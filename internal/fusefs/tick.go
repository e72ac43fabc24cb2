//go:build linux

package fusefs

import "time"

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

func (m *Mount) tickSoonLocked() {
	if m.ticker.period != fastTick && !m.opts.ReadOnly {
		m.tickInLocked(fastTick)
	}
}

// putOffTickLocked is for a transaction that the next one's fsync will settle.
// While those keep coming, a tick would only get in their way.
func (m *Mount) putOffTickLocked() {
	if m.stale == nil {
		m.tickInLocked(fastTick)
	}
}

func (m *Mount) tickInLocked(period time.Duration) {
	if m.ticker.period = period; m.ticker.timer == nil {
		m.ticker.timer = time.AfterFunc(period, m.tick)
	} else {
		m.ticker.timer.Reset(period)
	}
}

// armLocked reports whether nothing but a write to the WAL can bring a commit,
// and such a write will now bring a tick.
func (m *Mount) armLocked() bool {
	w := &m.wal
	if m.journal.live || w.unpublished != nil || m.scratch[walKind] == nil {
		return false
	}
	armed := alarms.set(m.scratch[walKind], func() {
		m.txMu.Lock()
		defer m.txMu.Unlock()
		m.tickInLocked(soonestTick)
	})
	// A writer that was quicker than the alarm may publish with no further write.
	valid, err := w.reader.Reopen(m.scratch[walKind])
	if !armed || err != nil || !valid {
		return armed && err == nil
	}
	more, err := w.reader.MayContinue(w.cursor)
	return w.reader.Start == w.start && !more && err == nil
}

func (m *Mount) tick() {
	m.txMu.Lock()
	defer m.unlockAndInvalidate()
	if m.isEnded() {
		return
	}
	before, began := m.wal.cursor, time.Now()
	err := m.lookLocked(glance)
	if err != nil && err.Error() != m.ticker.lastErr {
		m.ticker.lastErr = err.Error()
		m.log.Warn("cannot commit what SQLite wrote", "err", err)
	}
	switch {
	case !m.scratchInUse(walKind) && (!m.journal.live || !m.busy()):
		m.ticker.period = 0
	case m.wal.cursor != before:
		m.tickInLocked(fastTick)
	case err == nil && m.ticker.period >= slowTick && m.armLocked():
		m.tickInLocked(idleTick)
	default: // a large transaction that is not over is read again each time
		m.tickInLocked(max(min(2*m.ticker.period, slowTick), 10*time.Since(began), fastTick+1))
	}
}
