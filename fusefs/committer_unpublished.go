//go:build linux

package fusefs

import "graft/fusefs/internal/tracker"

// resolveUnpublished has the tracker undo a transaction that the volume has
// committed but SQLite has dropped. The caller must not hold the mutex.
//
// With --durability remote, a transaction in a WAL is committed at its fsync, before
// SQLite publishes it in the wal-index. If the fsync fails or the writer dies, SQLite
// drops the transaction without any request. Only its locks show that the writer has
// gone, and they prove that only if no fsync has been under way since they were read.
func (c *committer) resolveUnpublished() error {
	ended := c.syncsEnded.Load()
	noSyncSince := func() bool { return c.syncsBegun.Load() == ended }
	if !c.hasUnpublished.Load() || !noSyncSince() {
		return nil
	}
	writing := c.probe.hasWriter()
	if writing && c.lastWithheld().cause != tracker.FailedCommit {
		// A live writer publishes as soon as it runs again.
		waitBriefly(func() bool { return c.run(c.tracker.Scan) != nil || !c.hasUnpublished.Load() || !noSyncSince() })
	}
	return c.run(func() error {
		if !noSyncSince() {
			return nil
		}
		return c.tracker.FoundWriter(writing)
	})
}
