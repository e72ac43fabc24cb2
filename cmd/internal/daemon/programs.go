package daemon

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"
)

// commands counts the runs of `graft mount -- COMMAND`. A supervisor may signal
// every process at once, and the program then needs its mount to end in order.
type commands struct{ running atomic.Int32 }

// begin keeps signals from ending the process, until end is called.
func (c *commands) begin() (end func()) {
	caught := make(chan os.Signal, 1)
	signal.Notify(caught, syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM)
	c.running.Add(1)
	return func() {
		c.running.Add(-1)
		signal.Stop(caught)
	}
}

// await returns once none is running, or ctx ends.
func (c *commands) await(ctx context.Context, log *slog.Logger) {
	if n := c.running.Load(); n > 0 {
		log.Info("stopping once the programs of `graft mount -- COMMAND` have ended", "programs", n)
	}
	for c.running.Load() > 0 && ctx.Err() == nil {
		time.Sleep(20 * time.Millisecond)
	}
}
