package daemon

import (
	"context"
	"fmt"

	"graft/cmd/internal/control"
)

func (d *daemon) unmount(_ context.Context, _ *control.Session, req control.UnmountRequest) (control.None, error) {
	v := d.have(req.Ref)
	if v == nil {
		return control.None{}, nil
	}
	if _, m := v.state(); m != nil {
		return control.None{}, m.unmount(req.Force)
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

// unmount returns once the path and the volume are free.
func (m *mount) unmount(force bool) error {
	err := m.fs.Unmount(force)
	select {
	case <-m.fs.Done():
		<-m.ended
	default:
	}
	return err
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
	if err := m.unmount(false); err != nil {
		d.log.Warn("a mount outlives its command", "path", m.path, "error", err)
	}
}

// retire tidies up once a mount has ended, whoever ended it.
func (d *daemon) retire(v *volume, m *mount) {
	<-m.fs.Done()
	defer d.free(m)
	release, _ := d.claim(context.Background(), v.ID()) // fails only with its context
	defer release()
	var err error
	if s, _ := v.state(); v.past != "" || s.Deleted && !v.hasOnlyCopy() {
		err = d.remove(v)
	} else {
		v.syncUnmounted()
		err = v.update(func(s *settings) { s.Mountpoint = "" })
	}
	v.mu.Lock()
	v.mount = nil
	v.mu.Unlock()
	if err != nil {
		d.log.Warn("tidy up after a mount", "path", m.path, "error", err)
	}
	d.log.Info("unmounted", "volume", v.ID(), "path", m.path)
}
