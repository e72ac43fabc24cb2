//go:build linux

package fusefs

import (
	"errors"
	"time"

	"graft/fusefs/internal/sqlite"
)

// This file finds the commits that no request announces.

// tick is called by the ticker.
func (c *committer) tick() {
	_ = c.run(func() error { // it fails only once the mount has ended
		c.scanLocked()
		return nil
	})
	_ = c.resolveUnpublished() // the next tick tries again, and the status reports a failure
}

// scanLocked commits what SQLite has finished, and schedules the next tick.
func (c *committer) scanLocked() {
	before := c.volume.NewestLSN()
	began := time.Now()
	err := c.tracker.Scan()
	if err != nil && err.Error() != c.lastTickError {
		c.lastTickError = err.Error()
		c.log.Warn("cannot commit what SQLite wrote", "err", err)
	}
	switch {
	case !c.tracker.NeedsScans():
		c.ticker.pause()
	case c.volume.NewestLSN() != before:
		c.ticker.schedule(fastTick)
	case err == nil && c.ticker.hasSlowed() && c.watchWALLocked():
		c.ticker.schedule(idleTick)
	default:
		c.ticker.backOff(time.Since(began))
	}
}

// watchWALLocked makes the next write to the WAL cause a tick. It reports whether
// that is enough, because no commit can come about without such a write.
func (c *committer) watchWALLocked() bool {
	watching := c.files.onNextWALWrite(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.ticker.schedule(afterWriteTick)
	})
	// The tracker is asked last. A writer may have written just before the watch was
	// set, and can publish that transaction with no further write.
	return watching && c.tracker.AwaitsWAL()
}

// commitFinished commits all transactions that programs have finished. It first
// waits for the RELEASE requests of programs that have only just exited.
func (c *committer) commitFinished() error {
	c.files.awaitReleases()
	err := c.run(c.tracker.Scan)
	if err == nil {
		err = c.resolveUnpublished()
	}
	if errors.Is(err, errEnded) {
		return nil
	}
	c.finishAcrossDatabases()
	return err
}

// finishAcrossDatabases commits a dead writer's transaction if it spanned several
// databases and had passed its commit point. That point is the deletion of SQLite's
// super-journal, which may lie anywhere, even in another mount.
func (c *committer) finishAcrossDatabases() {
	var superJournal string
	_ = c.run(func() error { // it fails only once the mount has ended
		superJournal, _ = c.tracker.SuperJournal() // a journal that cannot be read counts as hot
		return nil
	})
	mainDatabase, named := sqlite.MainDatabase(superJournal)
	if !named {
		return
	}
	// The writer may have had another mount namespace, as in a container. A missing
	// super-journal proves something only if the database that it is named after is
	// visible from here.
	visible, mainErr := c.helper.Stat(mainDatabase)
	exists, superErr := c.helper.Stat(superJournal)
	err := errors.Join(mainErr, superErr)
	if err == nil && visible && !exists {
		err = c.run(func() error { return c.tracker.SuperJournalGone(superJournal) })
	}
	if err != nil {
		c.log.Warn("cannot finish a transaction across databases", "err", err)
	}
}
