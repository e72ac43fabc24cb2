package simulation

import (
	"errors"
	"testing"
	"time"

	"graft"
	"graft/replica"
)

// wantTimeout checks that a call waits for the remote for half a minute, by the
// simulated clock, and no more.
func (c *client) wantTimeout(what string, call func() error) {
	start := time.Now()
	err := call()
	if waited := time.Since(start); !errors.Is(err, graft.ErrUnavailable) || waited < 30*time.Second || waited > 32*time.Second {
		c.failf("%s ended after %v with %v", what, waited, err)
	}
}

func (c *client) wantState(want replica.State) {
	if status := c.p.volume.Status(); status.State != want {
		c.failf("the state is %s (%v), not %s", status.State, status.LastError, want)
	}
}

func TestOutageOfMinutes(t *testing.T) {
	runInWorld(t, 1, eventCounts{}, func(w *world) {
		w.newClient(replica.Options{}, false).writeAndPush(pages(0, 8))
		c := w.newClient(replica.Options{}, false)
		v := c.p.volume
		v.SetSyncOptions(replica.SyncOptions{Push: true, Pull: true})
		c.p.node.offlineUntil.Store(time.Now().Add(5 * time.Minute).UnixNano())

		start := time.Now()
		c.writeAndFsync(pages(1, 2))
		if time.Since(start) > 0 {
			c.failf("an fsync has waited for the network")
		}
		c.wantTimeout("a read", func() error {
			_, err := v.ReadAt(make([]byte, 1), 0)
			return err
		})
		c.wantTimeout("the wait for a push", v.PushWithRetries)
		c.wantState(replica.Offline)

		c.unlocked(func() { time.Sleep(4*time.Minute + 5*time.Second) })
		c.wantState(replica.Synced)
		c.check()
		c.readAll()
	})
}

func TestAwaitedPushIsInTheRemoteOrFails(t *testing.T) {
	runInWorld(t, 1, eventCounts{}, func(w *world) {
		winner := w.newClient(replica.Options{}, false)
		loser := w.newClient(replica.Options{}, false)
		winner.writeAndFsync(pages(0, 2))
		loser.writeAndFsync(pages(1, 2))
		winner.p.node.offlineUntil.Store(time.Now().Add(10 * time.Second).UnixNano())
		w.must("the wait for a push", winner.p.volume.PushWithRetries())
		winner.p.crashNow(kill)
		if !w.oracle.at(w.main.ID, 1).equal(winner.open) {
			w.failf("the remote lacks an acknowledged commit")
		}
		if err := loser.p.volume.PushWithRetries(); !errors.Is(err, graft.ErrConflict) {
			w.failf("the second commit on one base gave %v", err)
		}
		loser.wantState(replica.Conflict)
		loser.readAll()
	})
}
