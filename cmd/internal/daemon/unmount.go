package daemon

import (
	"context"
	"fmt"

	"graft/cmd/internal/control"
	"graft/fusefs"
)

func (d *daemon) unmount(_ context.Context, s *control.Session, req control.UnmountRequest) (control.None, error) {
	v := d.have(req.Ref)
	if v == nil {
		return control.None{}, nil
	}
	if _, m := v.state(); m != nil {
		warning, err := m.unmount(endingOf(req))
		if warning != "" {
			s.Warnf("%s", warning)
		}
		return control.None{}, err
	}
	// The command has cleared a dead mount.
	release, err := d.claim(d.ctx, v.ID())
	if err != nil {
		return control.None{}, err
	}
	defer release()
	if _, m := v.state(); m != nil {
		return control.None{}, fmt.Errorf("%s was just mounted at %s", v.label(), m.path)
	}
	return control.None{}, v.update(func(s *settings) { s.Mountpoint = "" })
}

func endingOf(req control.UnmountRequest) fusefs.Ending {
	switch {
	case !req.Force:
		return fusefs.IfUnused
	case req.OpenFiles == control.Spare:
		return fusefs.IfClosed
	case req.OpenFiles == control.LeaveDead:
		return fusefs.LeaveDead
	}
	return fusefs.Detach
}

// unmount returns once the path and the volume are free. Its warning names the
// programs that it cut off.
func (m *mount) unmount(how fusefs.Ending) (warning string, err error) {
	if how == fusefs.LeaveDead || how == fusefs.Detach {
		m.force()
	}
	m.endMu.Lock()
	cutOff, err := m.fs.Unmount(how)
	if cutOff != "" {
		warning = fmt.Sprintf("%s was in use by %s, which now gets errors", m.path, cutOff)
		if how == fusefs.LeaveDead {
			m.dead = true
			warning += "; it stays as a dead mount until the next `graft mount` or `graft unmount`"
		}
	}
	m.endMu.Unlock()
	select {
	case <-m.fs.Done():
		<-m.ended
	default:
	}
	return warning, err
}

func (m *mount) isDead() bool {
	m.endMu.Lock()
	defer m.endMu.Unlock()
	return m.dead
}

func (d *daemon) retract(ctx context.Context, _ *control.Session, ref control.Ref) (control.None, error) {
	v, err := d.get(ref)
	if err != nil {
		return control.None{}, err
	}
	_, m := v.state()
	if m == nil {
		return control.None{}, nil
	}
	if _, err := m.unmount(fusefs.IfClosed); err != nil {
		return control.None{}, err
	}
	return control.None{}, m.undo(ctx)
}

// awaitUnmount answers with the volume that was mounted last, which after a
// resolve may be another than at first.
func (d *daemon) awaitUnmount(ctx context.Context, _ *control.Session, ref control.Ref) (control.Ref, error) {
	v := d.have(ref)
	if v == nil {
		return ref, nil
	}
	if _, m := v.state(); m != nil {
		select {
		case <-m.ended:
		case <-ctx.Done():
			return ref, ctx.Err()
		}
	}
	return v.ref(), nil
}

// endLease unmounts for a command that was killed. A program that still uses
// the file keeps it.
func (d *daemon) endLease(m *mount) {
	if !d.beginCall() {
		return
	}
	defer d.calls.Done()
	if _, err := m.unmount(fusefs.IfUnused); err != nil {
		d.log.Warn("a mount outlives its command", "path", m.path, "error", err)
	}
}

// retire tidies up once a mount has ended, whoever ended it.
func (d *daemon) retire(v *volume, m *mount) {
	<-m.fs.Done()
	defer d.free(m)
	dead := m.isDead()
	release, _ := d.claim(context.Background(), v.ID()) // fails only with its context
	defer release()
	var err error
	if s, _ := v.state(); v.past != "" || s.Deleted && !v.hasOnlyCopy() {
		err = d.remove(v)
	} else {
		v.syncUnmounted()
		if !dead {
			err = v.update(func(s *settings) { s.Mountpoint = "" })
		}
	}
	v.mu.Lock()
	v.mount = nil
	v.mu.Unlock()
	if err != nil {
		d.log.Warn("tidy up after a mount", "path", m.path, "error", err)
	}
	d.log.Info("unmounted", "volume", v.ID(), "path", m.path)
}
