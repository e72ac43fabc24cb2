//go:build linux

package fusefs

import (
	"sync/atomic"

	"graft/fusefs/internal/tracker"
)

// With --durability remote, a WAL's transaction is committed at its fsync, before
// SQLite publishes it. If the fsync fails or the writer dies, SQLite drops it with
// no request at all. Only its locks tell.

// syncCount counts the fsyncs that the tracker hears of.
type syncCount struct{ begun, ended atomic.Uint64 }

// settleUnpublished has the tracker rewind such a transaction. No lock may be held.
func (m *Mount) settleUnpublished() error {
	ended := m.syncs.ended.Load()
	noSync := func() bool { return m.syncs.begun.Load() == ended }
	if !m.unpublished.Load() || !noSync() {
		return nil
	}
	var writing bool
	err := m.help(func(h *helper) (err error) {
		writing, err = h.hasWriter(m.File())
		return err
	})
	if err != nil {
		m.log.Debug("cannot look at SQLite's locks", "err", err)
		writing = true
	}
	if writing && m.withheldCause() != tracker.FailedCommit {
		// A live writer publishes as soon as it runs again.
		awaitBriefly(func() bool { return m.withTracker(m.tracker.Look) != nil || !m.unpublished.Load() || !noSync() })
	}
	return m.withTracker(func() error {
		if !noSync() {
			return nil
		}
		return m.tracker.FoundWriter(writing)
	})
}
