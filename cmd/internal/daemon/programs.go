package daemon

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"graft/internal/retry"
)

// A programCounter counts the programs that run under `graft mount -- COMMAND`.
// A supervisor may signal all of its processes at once. The daemon must then keep
// the mounts until those programs have shut down cleanly.
type programCounter struct{ running atomic.Int32 }

// begin counts one program, and keeps signals from ending the daemon's process,
// until end is called.
func (c *programCounter) begin() (end func()) {
	caught := make(chan os.Signal, 1)
	signal.Notify(caught, syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM)
	c.running.Add(1)
	return func() {
		c.running.Add(-1)
		signal.Stop(caught)
	}
}

// await returns once no program is running, or ctx has ended.
func (c *programCounter) await(ctx context.Context, log *slog.Logger) {
	if n := c.running.Load(); n > 0 {
		log.Info("stopping once the programs of `graft mount -- COMMAND` have ended", "programs", n)
	}
	for range retry.Attempts(ctx, retry.Backoff{First: 20 * time.Millisecond}) {
		if c.running.Load() == 0 {
			return
		}
	}
}
