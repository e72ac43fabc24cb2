package control

import (
	"context"
	"time"

	"graft/cmd/internal/datadir"
)

const (
	// dying is how long a killed daemon that cannot be freed has to end by itself.
	dying = 5 * time.Second
	// killCheck is how often a connected command looks whether its daemon was killed.
	killCheck = time.Second
)

// awaitFreed fails if dir has a killed daemon that will never answer nor end.
func awaitFreed(ctx context.Context, dir datadir.Dir) error {
	deadline := time.Now().Add(dying)
	for {
		err := AbortMountsIfKilled(dir)
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// watchForKill keeps a command from waiting for ever on the socket of a daemon
// that is killed under it.
func watchForKill(dir datadir.Dir) (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(killCheck):
				_ = AbortMountsIfKilled(dir) // the next command reports a failure
			}
		}
	}()
	return stop
}
