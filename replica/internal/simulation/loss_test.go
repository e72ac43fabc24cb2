package simulation

import (
	"time"

	"graft"
	"graft/remote"
	"graft/replica"
)

// loseRemote makes the remote lose commits that a synced client has, by deleting
// the volume or by restoring a backup. Once the client has noticed, it must stay
// rejected and keep each page through outages, crashes and a full cache.
func (c *client) loseRemote() {
	c.syncWithRemote()
	w := c.w
	id := c.p.volume.ID()
	c.p.store.SetCacheSize(1 << 30)
	backup := w.store.Clone()
	c.writeAt(regions[0])
	c.fsync()
	c.push()
	c.readAll()
	if c.rng.IntN(2) == 0 {
		w.store.Restore(backup)
	} else {
		w.must("deleting the volume", w.oracle.remote.Delete(w.ctx, id, remote.NewClientID()))
	}
	w.count("remotes that lost a volume")
	// No server remembers it either.
	c.usesSharedServer = false
	c.p.node = nil
	c.p.connect()
	c.ok("pull", c.p.volume.Pull(w.ctx, 0), graft.ErrDeleted, graft.ErrDiverged)

	kept := c.p.volume.Status().CachedBytes
	c.options.CacheSize = 1
	for range 3 {
		c.p.store.SetCacheSize(1)
		c.reclaim()
		if s := c.p.volume.Status(); s.State != replica.Rejected || s.CachedBytes < kept {
			c.failf("the only copy is %s, with %d of %d bytes left", s.State, s.CachedBytes, kept)
			return
		}
		if c.rng.IntN(3) == 0 {
			c.p.node.offlineUntil.Store(time.Now().Add(time.Hour).UnixNano())
			c.ok("pull", c.p.volume.Pull(w.ctx, 0), graft.ErrUnavailable, graft.ErrDeleted)
			continue
		}
		c.p.crashNow(crashes[c.rng.IntN(len(crashes))])
		if !c.ready() {
			return
		}
	}
}
