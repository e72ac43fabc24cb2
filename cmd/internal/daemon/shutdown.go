package daemon

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"graft/cmd/internal/control"
	"graft/fusefs"
)

// finalPushTimeout bounds the pushes that a daemon makes while it shuts down.
const finalPushTimeout = 5 * time.Second

func (d *daemon) activity() activity {
	switch {
	case !d.Spawned || d.mounts.count() > 0:
		return serving
	case d.volumes.anyPushPending() && !d.dataDirRemoved():
		return pushing
	}
	return idle
}

func (d *daemon) dataDirRemoved() bool {
	var stat syscall.Stat_t
	return syscall.Fstat(int(d.dirLock.Fd()), &stat) == nil && stat.Nlink == 0
}

// stop answers after the shutdown, when the process has only to exit.
func (d *daemon) stop(_ context.Context, session *control.Session, _ control.None) (control.None, error) {
	session.OnHangUp(d.stopRequests.add())
	d.lifecycle.stop()
	warnings, err := d.stopRequests.awaitAnswer()
	for _, warning := range warnings {
		session.Warnf("%s", warning)
	}
	return control.None{}, err
}

// shutDown commits and unmounts every mount, tries each pending push once, and
// closes the store.
func (d *daemon) shutDown() (warnings []string, err error) {
	notifySystemd("STOPPING=1")
	unlistenErr := control.RemoveSocket(d.Dir)
	d.lifecycle.awaitCalls()
	warnings, unmountErr := d.unmountAll()
	d.pushAll()
	for _, v := range d.volumes.all() {
		if v.replica.Status().UnpushedCommits > 0 {
			warnings = append(warnings, fmt.Sprintf("%s has unpushed commits, safe on this disk: `graft push %[1]s` pushes them", v.label()))
		}
	}
	if err := errors.Join(unlistenErr, unmountErr, d.store.Close()); err != nil {
		d.log.Error("stopped", "error", err)
		return warnings, err
	}
	d.log.Info("stopped")
	return warnings, nil
}

func (d *daemon) unmountAll() (warnings []string, err error) {
	mounts := d.mounts.all()
	failures := make([]error, len(mounts))
	cutOff := make([]string, len(mounts))
	var unmounts sync.WaitGroup
	for i, m := range mounts {
		unmounts.Go(func() { cutOff[i], failures[i] = m.unmount(fusefs.KeepDeadMount) })
	}
	unmounts.Wait()
	for _, warning := range cutOff {
		if warning != "" {
			d.log.Warn(warning)
			warnings = append(warnings, warning)
		}
	}
	return warnings, errors.Join(failures...)
}

func (d *daemon) pushAll() {
	ctx, cancel := context.WithTimeout(context.Background(), finalPushTimeout)
	defer cancel()
	var pushes sync.WaitGroup
	for _, v := range d.volumes.all() {
		if v.pushPending() && !d.dataDirRemoved() {
			pushes.Go(func() {
				if err := v.replica.Push(ctx, nil); err != nil {
					d.log.Warn("commits stay unpushed", "volume", v.id(), "error", err)
				}
			})
		}
	}
	pushes.Wait()
}
