package daemon

import (
	"context"
	"fmt"

	"graft/cmd/internal/control"
	"graft/fusefs"
)

func (mr *mounter) unmount(_ context.Context, session *control.Session, req control.UnmountRequest) (control.None, error) {
	v := mr.volumes.lookup(req.Ref)
	if v == nil {
		return control.None{}, nil
	}
	if m := v.currentMount(); m != nil {
		warning, err := m.unmount(unmountMode(req))
		if warning != "" {
			session.Warnf("%s", warning)
		}
		return control.None{}, err
	}
	// The command has cleared a dead mount itself, and only the record of it remains.
	return control.None{}, mr.volumes.withIDLock(mr.lifecycle.ctx, v.id(), func() error {
		if m := v.currentMount(); m != nil {
			return fmt.Errorf("%s was just mounted at %s", v.label(), m.path)
		}
		return v.updateSettings(func(s *settings) { s.Mountpoint = "" })
	})
}

func unmountMode(req control.UnmountRequest) fusefs.UnmountMode {
	switch {
	case !req.Force:
		return fusefs.IfUnused
	case req.OpenFiles == control.FailIfOpen:
		return fusefs.IfClosed
	case req.OpenFiles == control.KeepDeadMount:
		return fusefs.KeepDeadMount
	}
	return fusefs.Detach
}

// undoMount undoes a mount that succeeded, but that the command cannot see from its
// mount namespace.
func (mr *mounter) undoMount(ctx context.Context, _ *control.Session, ref control.Ref) (control.None, error) {
	v, err := mr.volumes.get(ref)
	if err != nil {
		return control.None{}, err
	}
	m := v.currentMount()
	if m == nil {
		return control.None{}, nil
	}
	if _, err := m.unmount(fusefs.IfClosed); err != nil {
		return control.None{}, err
	}
	return control.None{}, m.undoCreation(ctx)
}

// awaitUnmount waits for a mount to end, and returns the volume that it served
// last. After `graft resolve --fork`, that is not the volume that it began with.
func (mr *mounter) awaitUnmount(ctx context.Context, _ *control.Session, ref control.Ref) (control.Ref, error) {
	v := mr.volumes.lookup(ref)
	if v == nil {
		return ref, nil
	}
	if m := v.currentMount(); m != nil {
		select {
		case <-m.ended:
		case <-ctx.Done():
			return ref, ctx.Err()
		}
	}
	return v.ref(), nil
}

// unmountAfterHangUp ends a mount that should last only as long as its command, in
// case that command was killed. The mount stays if a program still uses it.
func (mr *mounter) unmountAfterHangUp(m *mount) {
	if !mr.lifecycle.beginCall() {
		return
	}
	defer mr.lifecycle.endCall()
	if _, err := m.unmount(fusefs.IfUnused); err != nil {
		mr.log.Warn("a mount outlives its command", "path", m.path, "error", err)
	}
}

// cleanUpAfterEnd waits for a mount to end, by a request or by umount(8), and then
// frees the volume and the path.
func (mr *mounter) cleanUpAfterEnd(v *volume, m *mount) {
	<-m.fs.Done()
	defer mr.freeMountpoint(m)
	dead := m.isDead()
	release, _ := mr.volumes.lockID(context.Background(), v.id()) // fails only when its context ends
	defer release()
	var err error
	if v.isFixed() || v.currentSettings().Deleted && !v.hasUnpushedData() {
		err = mr.volumes.remove(v)
	} else {
		v.syncUnmounted()
		if !dead {
			err = v.updateSettings(func(s *settings) { s.Mountpoint = "" })
		}
	}
	v.setMount(nil)
	if err != nil {
		mr.log.Warn("tidy up after a mount", "path", m.path, "error", err)
	}
	mr.log.Info("unmounted", "volume", v.id(), "path", m.path)
}
