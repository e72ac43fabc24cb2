package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"graft/cmd/internal/control"
	"graft/fusefs"
)

const (
	// idleCheck is how often a daemon that stays only for pushes looks at them.
	idleCheck = 250 * time.Millisecond
	// lastPush bounds the pushes of a daemon that was told to stop.
	lastPush = 5 * time.Second
)

func (d *daemon) poke() {
	select {
	case d.changed <- struct{}{}:
	default:
	}
}

// leaveWhenIdle sleeps while there is a mount or a command.
func (d *daemon) leaveWhenIdle() {
	for {
		var again <-chan time.Time
		if pushing := d.leaveIfIdle(); pushing {
			again = time.After(idleCheck)
		}
		select {
		case <-d.ctx.Done():
			return
		case <-d.changed:
		case <-again:
		}
	}
}

// leaveIfIdle stops a spawned daemon that has no command, no mount and nothing
// that it can push. It reports whether only pushes keep it.
func (d *daemon) leaveIfIdle() (pushing bool) {
	d.mu.Lock()
	talking := slices.Contains(slices.Collect(maps.Values(d.sessions)), true)
	used, greeted := !d.Spawned || talking || len(d.mounts) > 0 || d.ctx.Err() != nil, d.greeted
	d.mu.Unlock()
	if used {
		return false
	}
	if slices.ContainsFunc(d.allVolumes(), (*volume).owesPush) && !d.orphaned() {
		return true
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	// A command that came meanwhile may have left work, and checks again.
	if d.greeted == greeted {
		d.cancel(control.ErrStopping)
	}
	return false
}

// orphaned reports whether the data directory was removed.
func (d *daemon) orphaned() bool {
	var stat syscall.Stat_t
	return syscall.Fstat(int(d.lock.Fd()), &stat) == nil && stat.Nlink == 0
}

// stopOnRequest answers once all is done but the process's end.
func (d *daemon) stopOnRequest(_ context.Context, s *control.Session, _ control.None) (control.None, error) {
	told := make(chan struct{})
	s.OnHangUp(func() { close(told) })
	d.mu.Lock()
	d.stoppers = append(d.stoppers, told)
	d.mu.Unlock()
	d.stop()
	<-d.stopped
	for _, warning := range d.stopWarnings {
		s.Warnf("%s", warning)
	}
	return control.None{}, d.stopErr
}

// leave shuts down, and lets those who asked for it learn the outcome.
func (d *daemon) leave() error {
	d.stopErr = d.shutDown()
	close(d.stopped)
	d.mu.Lock()
	stoppers := d.stoppers
	d.mu.Unlock()
	for _, told := range stoppers {
		select {
		case <-told:
		case <-time.After(lastPush):
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for socket, talking := range d.sessions {
		if talking {
			control.Farewell(socket)
		}
	}
	return d.stopErr
}

// shutDown commits and unmounts all, and gives each push one try.
func (d *daemon) shutDown() error {
	notifySystemd("STOPPING=1")
	err := control.Unlisten(d.Dir)
	d.calls.Wait()
	d.mu.Lock()
	mounts := slices.Collect(maps.Values(d.mounts))
	d.mu.Unlock()

	var work sync.WaitGroup
	failures := make([]error, len(mounts))
	cutOff := make([]string, len(mounts))
	for i, m := range mounts {
		work.Go(func() { cutOff[i], failures[i] = m.unmount(fusefs.LeaveDead) })
	}
	work.Wait()
	for _, warning := range cutOff {
		if warning != "" {
			d.log.Warn(warning)
			d.stopWarnings = append(d.stopWarnings, warning)
		}
	}

	ctx, cancel := context.WithTimeout(context.Background(), lastPush)
	defer cancel()
	for _, v := range d.allVolumes() {
		if v.owesPush() && !d.orphaned() {
			work.Go(func() {
				if err := v.Push(ctx, nil); err != nil {
					d.log.Warn("commits stay unpushed", "volume", v.ID(), "error", err)
				}
			})
		}
	}
	work.Wait()
	for _, v := range d.allVolumes() {
		if v.Status().UnpushedCommits > 0 {
			d.stopWarnings = append(d.stopWarnings, fmt.Sprintf("%s has unpushed commits, safe on this disk: `graft push %[1]s` pushes them", v.label()))
		}
	}

	if err = errors.Join(err, errors.Join(failures...), d.store.Close()); err != nil {
		d.log.Error("stopped", "error", err)
		return err
	}
	d.log.Info("stopped")
	return nil
}
