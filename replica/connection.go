package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"graft"
	"graft/internal/retry"
	"graft/remote"
	"graft/replica/internal/remotestatus"
)

// SetRemote gives the volume its remote, or a new connection to the same remote.
func (v *Volume) SetRemote(r remote.Remote) { v.connection.setRemote(r) }

// outageBackoff spaces the retries of an operation that a caller is waiting for.
var outageBackoff = backoffUpTo(time.Second)

func backoffUpTo(longest time.Duration) retry.Backoff {
	return retry.Backoff{First: 50 * time.Millisecond, Max: longest, Factor: 1.6, Jitter: 0.3}
}

// A connection holds a volume's remote. It records the outcome of each call in
// localState.remoteStatus, and checks that the remote has this client's history.
type connection struct {
	local     *localState
	reclaimer *reclaimer
	// changed is raised when a failed push is worth retrying at once.
	changed signal
	// onDisowned is called, with no mutex held, after each call that finds the
	// volume disowned.
	onDisowned func(graft.VolumeID)

	// doubted says that the remote may lack the base, although it has not said so.
	doubted atomic.Bool

	mu      sync.Mutex // guards current; only the lock of remoteStatus is taken under it
	current remote.Remote
}

func (c *connection) setRemote(r remote.Remote) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.local.remoteStatus.Reconnected(c.current != nil)
	c.current = r
	c.changed.raise()
}

// remote returns the volume's remote, or why it cannot be used.
func (c *connection) remote() (remote.Remote, error) {
	if err := c.local.unusableErr(); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == nil {
		return nil, fmt.Errorf("%w: the volume has no connection to it", graft.ErrUnavailable)
	}
	return c.current, nil
}

// recordOutcome notes the outcome of a push or a pull for Status, and returns
// err. A conflict counts as a success, since the remote has answered normally.
func (c *connection) recordOutcome(ctx context.Context, a remotestatus.Activity, err error) error {
	if errors.Is(err, graft.ErrConflict) {
		c.local.remoteStatus.Record(ctx, a, nil)
	} else {
		c.local.remoteStatus.Record(ctx, a, err)
	}
	c.saveRejections()
	c.reportIfDisowned()
	return err
}

// saveRejections makes any change of the remote's rejections durable. If that
// fails, each later flush of the index tries again.
func (c *connection) saveRejections() {
	status := &c.local.remoteStatus
	if status.IsSaved(status.Rejections()) {
		return
	}
	if err := c.reclaimer.flushAndDelete(); err != nil {
		c.local.logger.Warn("cannot store the remote's rejection", "volume", c.local.currentBase().Volume, "err", err)
	}
}

// disownedErr returns the error with which the remote has disowned the volume, or nil.
func (c *connection) disownedErr() error { return c.local.remoteStatus.Rejections().Disowned() }

func (c *connection) reportIfDisowned() {
	if c.disownedErr() != nil {
		c.onDisowned(c.local.currentBase().Volume)
	}
}
