//go:build linux

package fusefs

import (
	"syscall"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
)

// A program that is killed while its request waits for the remote must be able to
// exit. So a request does all such waiting before its event or after it, and never
// in the middle. The request of a killed program then takes effect fully or not at all.

// errKilled answers a program that has been killed, so no program sees it.
const errKilled = syscall.EINTR

// awaitReady does the waiting that an event would otherwise do under the mutex. It
// fetches the pages in which the change begins or ends, at the given offsets, and
// waits for an event that is under way. If the caller is killed meanwhile, replyKilled
// answers the request, and awaitReady returns errKilled. The event must then not run.
func (c *committer) awaitReady(caller fusedev.Caller, replyKilled func(), offsets ...int64) error {
	stop := caller.OnKill(replyKilled)
	for _, offset := range offsets {
		if c.volume.FetchPartialPage(offset) != nil {
			break // if the event needs the page, it fails at once with the same error
		}
	}
	c.mu.Lock()
	c.mu.Unlock() //nolint:staticcheck // only the wait is wanted
	if stop() {
		return errKilled
	}
	return nil
}

// sync serves the fsync of a handle that the tracker knows. If it returns
// tracker.SyncFile, the caller must still sync the side file itself.
func (c *committer) sync(caller fusedev.Caller, h *handle) (tracker.Ack, error) {
	if err := c.awaitReady(caller, caller.ReplyInterrupted); err != nil {
		return tracker.Done, err
	}
	c.syncsBegun.Add(1)
	defer c.syncsEnded.Add(1)
	var ack tracker.Ack
	err := c.run(func() (err error) {
		tracked := h.trackedHandle()
		if tracked == nil {
			return syscall.ESTALE
		}
		ack, err = c.tracker.Sync(tracked)
		return err
	})
	if err != nil {
		return ack, err
	}
	err = c.makeDurable(caller, ack)
	if err != nil {
		_ = c.run(func() error { // it fails only once the mount has ended
			c.tracker.SyncFailed(h.trackedHandle())
			return nil
		})
	}
	return ack, err
}

// makeDurable does what the tracker requires before a program may be told of success:
// it syncs the local log, and may wait for the push. The caller must not hold the mutex.
func (c *committer) makeDurable(caller fusedev.Caller, ack tracker.Ack) error {
	if ack != tracker.Persist && ack != tracker.Replicate {
		return nil
	}
	if err := c.volume.Persist(); err != nil || ack == tracker.Persist {
		return err
	}
	return c.awaitRemote(caller)
}

// awaitRemote waits for the push if the mount has --durability remote. If the caller
// is killed, it returns errKilled and the push goes on.
func (c *committer) awaitRemote(caller fusedev.Caller) error {
	if !c.remoteDurability {
		return nil
	}
	outcome := make(chan error, 2)
	defer caller.OnKill(func() { outcome <- errKilled })()
	go func() { outcome <- c.volume.PushWithRetries() }()
	return <-outcome
}
