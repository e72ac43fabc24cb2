package control

import (
	"context"
	"time"

	"graft/cmd/internal/datadir"
	"graft/internal/retry"
)

// A daemon that is killed while one of its threads waits on its own FUSE mount cannot
// exit. It keeps its lock and its socket, but never answers. Aborting the mount's
// connection to the kernel lets it exit.

const (
	// killedExitTimeout is how long a command waits for a killed daemon to exit by
	// itself when the command cannot abort its mounts.
	killedExitTimeout = 5 * time.Second
	// killCheckInterval is how often a connected command checks whether its daemon
	// was killed.
	killCheckInterval = time.Second
)

// awaitKilledDaemon fails if dir has a killed daemon that will neither answer nor exit.
func awaitKilledDaemon(ctx context.Context, dir datadir.Dir) error {
	deadline := time.Now().Add(killedExitTimeout)
	for range retry.Attempts(ctx, retry.Backoff{First: 20 * time.Millisecond}) {
		if err := AbortMountsIfKilled(dir); err == nil || time.Now().After(deadline) {
			return err
		}
	}
	return context.Cause(ctx)
}

// watchForKill starts a goroutine that aborts the daemon's mounts if the daemon is
// killed. Without it, a connected command could wait for a reply forever.
func watchForKill(dir datadir.Dir) (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for retry.Sleep(ctx, killCheckInterval) {
			_ = AbortMountsIfKilled(dir) // the next command tries again, and reports the failure
		}
	}()
	return stop
}
