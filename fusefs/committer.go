//go:build linux

package fusefs

import (
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"

	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/tracker"
	"graft/internal/pageset"
	"graft/replica"
)

// minWarmFrames is how many frames a WAL must have had to be worth warming.
const minWarmFrames = 256

// A committer drives the tracker, which decides what is committed. It gives the
// tracker one event at a time, in the kernel's order, and then carries out the
// event's effects: it has the kernel drop stale pages, schedules the next scan, and
// saves the mount's state.
type committer struct {
	layout           layout
	readOnly         bool
	remoteDurability bool
	volume           *replica.Volume
	files            *fileTable
	notifier         *notifier
	probe            *lockProbe
	helper           *helper.Client
	state            *mountstate.Store
	log              *slog.Logger

	// These two repeat what the tracker said after the last event, for readers that
	// must not wait for mu.
	withheld       atomic.Pointer[withheld]
	hasUnpublished atomic.Bool
	// writerKilled says that a program was killed with the volume's file open for
	// writing, so the kernel's cache may have a write that the daemon never got.
	writerKilled atomic.Bool
	// These count the fsyncs that have begun and ended. resolveUnpublished compares
	// them, to learn whether one is in progress.
	syncsBegun, syncsEnded atomic.Uint64

	// mu guards the fields below, except for those methods of the tracker that may be
	// called while an event runs. It also keeps saves of the state from overlapping. Each
	// WRITE needs it. It may be held during a fetch or a switch, but not while a
	// program's commit is synced or pushed.
	mu      sync.Mutex
	tracker *tracker.Tracker
	ticker  ticker
	// stalePages are the pages that the kernel must drop once mu is released, or nil.
	stalePages *roaring.Bitmap
	// lastTickError keeps a lasting failure from being logged at every tick.
	lastTickError string
}

// withheld is the result of Tracker.Withheld.
type withheld struct {
	cause  tracker.Cause
	writes bool
}

// lastWithheld never blocks.
func (c *committer) lastWithheld() withheld {
	if w := c.withheld.Load(); w != nil {
		return *w
	}
	return withheld{}
}

// withLock delivers the queued events, and then calls f with the mutex held. Once
// the mount has ended it returns errEnded instead. It carries out no effects.
func (c *committer) withLock(f func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	queue, err := c.files.takeQueue()
	if err != nil {
		return err
	}
	for _, event := range queue {
		if err := c.deliverLocked(event); err != nil {
			c.log.Warn("cannot commit what was closed", "err", err)
		}
	}
	f()
	return nil
}

func (c *committer) deliverLocked(event queuedEvent) error {
	h := event.handle
	switch event.kind {
	case fileOpened:
		if h.node.id != c.files.fileID() {
			return nil // the file has been replaced since
		}
		tracked, err := c.tracker.Open(tracker.Database, h.access)
		h.tracked.Store(tracked)
		return err
	case handleReleased:
		if tracked := h.tracked.Load(); tracked != nil {
			return c.tracker.Release(tracked)
		}
	case fileUnlinked:
		_, err := c.tracker.Unlink(tracker.Database)
		return err
	}
	return nil
}

// run calls event, which may use the tracker freely, and carries out the effects.
// When it returns, the kernel has dropped what the event made stale.
func (c *committer) run(event func() error) error {
	var err error
	var effects tracker.Effects
	var stalePages *roaring.Bitmap
	if ended := c.withLock(func() {
		err = event()
		effects = c.takeEffectsLocked()
		stalePages = c.stalePages
		c.stalePages = nil
	}); ended != nil {
		return ended
	}
	c.dropRewritten(effects)
	if stalePages != nil {
		c.notifier.dropPages(c.files.fileID(), stalePages)
	}
	return err
}

// runInWrite is run for a request that changes the volume's file. Dropping that
// file's pages would wait for the request itself, so the next tick does it.
func (c *committer) runInWrite(event func() error) error {
	var err error
	var effects tracker.Effects
	if ended := c.withLock(func() {
		err = event()
		effects = c.takeEffectsLocked()
		if c.stalePages != nil {
			c.ticker.soon()
		}
	}); ended != nil {
		return ended
	}
	c.dropRewritten(effects)
	return err
}

// takeEffectsLocked carries out all effects but the notifications to the kernel, which
// cannot be sent under the mutex.
func (c *committer) takeEffectsLocked() tracker.Effects {
	effects := c.tracker.TakeEffects()
	if effects.Pages != nil && c.stalePages != nil {
		c.stalePages = roaring.Or(c.stalePages, effects.Pages)
	} else if effects.Pages != nil {
		c.stalePages = effects.Pages
	}
	if !c.readOnly {
		c.ticker.reschedule(effects.NextScan, c.stalePages != nil)
	}
	// SQLite is about to write over its WAL. Without passthrough, a frame that spans
	// two pages which the kernel has not cached costs a request for each.
	if effects.RestartedAfter >= minWarmFrames && !c.files.usesPassthrough() {
		c.helper.WarmInBackground(c.layout.filePath() + tracker.WAL.Suffix())
	}

	c.hasUnpublished.Store(c.tracker.HasUnpublished())
	cause, writes := c.tracker.Withheld()
	if c.lastWithheld() != (withheld{cause, writes}) {
		c.withheld.Store(&withheld{cause, writes})
	}
	journaled := c.tracker.JournaledWithoutHeader()
	changed := c.state.Update(func(state *mountstate.State) {
		state.Journaled = state.Journaled || journaled
		state.WithheldWrites = writes
	})
	if changed {
		if err := c.state.Save(); err != nil {
			c.log.Warn("cannot save the mount's state", "err", err)
		}
	}
	return effects
}

// dropRewritten has the kernel drop the side files that the tracker has written to.
func (c *committer) dropRewritten(effects tracker.Effects) {
	for _, kind := range tracker.SideKinds {
		if effects.Rewritten[kind] {
			c.dropSQLiteFile(kind)
		}
	}
}

func (c *committer) dropSQLiteFile(kind tracker.Kind) {
	if id, _ := c.files.sqliteNodeID(kind); id != 0 {
		c.notifier.dropFile(id)
	}
}

// updateState applies change to the mount's state, and saves it if change returns true.
func (c *committer) updateState(change func(*mountstate.State) bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var mustSave bool
	c.state.Update(func(state *mountstate.State) { mustSave = change(state) })
	if !mustSave {
		return nil
	}
	return c.state.Save()
}

func (c *committer) noteWriterKilled() { c.writerKilled.Store(true) }

// cleanCacheAfter runs step as an event. If no program has the volume's file open
// afterwards, it makes the kernel's cache match the stored file again, and keeps the
// file from being opened until that is done.
//
// The cache can differ in two ways. The tracker may have shown a patched header to
// SQLite. And if a program is killed before the daemon has read its WRITE, the kernel
// withdraws the request but keeps its bytes in pages that are mapped. Which pages
// those are is unknown, so all are dropped. That is safe only while the file is
// closed: a page that is dropped during a write can be read again before the write
// is done, and would then stay old.
func (c *committer) cleanCacheAfter(step func()) {
	closedGate := false
	_ = c.run(func() error { // it fails only once the mount has ended
		step()
		closedGate = c.files.closeGateIfChanged(func() bool {
			unpatched := c.tracker.RemoveHeaderPatch()
			killed := c.writerKilled.Swap(false)
			if killed {
				c.markAllStaleLocked()
			}
			return unpatched || killed
		})
		return nil
	})
	if closedGate {
		c.files.openGate()
	}
}

func (c *committer) markAllStaleLocked() {
	all := roaring.New()
	all.AddRange(0, pageset.Count(c.tracker.Length()))
	if c.stalePages != nil {
		all.Or(c.stalePages)
	}
	c.stalePages = all
}

// closeLocked stops the scans, and commits what programs have finished.
func (c *committer) closeLocked() error {
	c.ticker.stop()
	return c.tracker.Close()
}
