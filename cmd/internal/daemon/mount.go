package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/fusefs"
	"graft/replica"
)

const (
	// firstPull bounds the pull with which a known volume's mount starts.
	firstPull = 15 * time.Second
	// endingMount is how long a mount that umount has just ended may take to
	// commit, before it is taken to be in use.
	endingMount = time.Second
)

type mount struct {
	path     string
	readOnly bool
	// fs is set before the volume points to the mount.
	fs *fusefs.Mount
	// ended is closed once the path and the volume are free again.
	ended chan struct{}
	// forced ends when an unmount begins that waits for nothing.
	forced context.Context
	force  context.CancelFunc
	// endMu is held by an unmount, and guards dead.
	endMu sync.Mutex
	// dead says that the mount has ended under open files, and is still in place.
	dead bool
	// undo takes back what was made for the mount, once that has ended.
	undo func(context.Context) error
}

// awaitEnd reports whether the mount ended in the short time that it is given.
func (m *mount) awaitEnd() bool {
	select {
	case <-m.ended:
		return true
	case <-time.After(endingMount):
		return false
	}
}

func (d *daemon) mount(ctx context.Context, s *control.Session, req control.MountRequest) (known control.Known, err error) {
	m := &mount{path: req.Path, readOnly: req.ReadOnly || !req.At.IsZero(), ended: make(chan struct{})}
	m.forced, m.force = context.WithCancel(context.Background())
	l, err := d.link(req.Endpoint)
	if err != nil {
		return known, err
	}
	defer l.Release()
	if err := d.reserve(m); err != nil {
		return known, err
	}
	t, err := d.identify(ctx, s, l, req)
	if err != nil {
		d.free(m)
		return known, err
	}
	if !t.away {
		d.dropImportUnless(ctx, t.volume.ID, func(v *volume) bool {
			if v.continuesIn(ctx, l) {
				return true
			}
			s.Warnf("%s lacks what this client imported into %s; the mount shows the remote's content", req.Endpoint.URL, v.label())
			return false
		})
	}
	had := d.have(control.Ref{ID: t.volume.ID}) != nil
	m.undo = func(ctx context.Context) error { return d.takeBack(ctx, l, t, had) }
	v, err := d.serve(ctx, s, m, t, req)
	if err != nil {
		d.free(m)
		return known, errors.Join(err, d.uncreate(ctx, l, t))
	}
	d.log.Info("mounted", "volume", v.ID(), "name", v.Name(), "path", m.path, "remote", req.Endpoint.URL)
	go d.retire(v, m)
	if req.Leased {
		s.OnHangUp(func() { d.endLease(m) })
	}
	if req.Command {
		s.OnHangUp(d.commands.begin())
	}
	if t.superseded != nil {
		d.supersede(ctx, t.superseded)
	}
	return v.known(), nil
}

// reserve takes m's path.
func (d *daemon) reserve(m *mount) error {
	d.mu.Lock()
	earlier := d.mounts[m.path]
	d.mu.Unlock()
	if earlier != nil {
		earlier.awaitEnd()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for path := range d.mounts {
		if datadir.Within(m.path, path) || datadir.Within(path, m.path) {
			return fmt.Errorf("the mount point %s is in use: a volume is mounted at %s", m.path, path)
		}
	}
	d.mounts[m.path] = m
	return nil
}

func (d *daemon) free(m *mount) {
	d.mu.Lock()
	delete(d.mounts, m.path)
	d.mu.Unlock()
	close(m.ended)
	d.poke()
}

// serve mounts the target. If it fails, this client is as it was.
func (d *daemon) serve(ctx context.Context, s *control.Session, m *mount, t target, req control.MountRequest) (*volume, error) {
	wanted := settings{Sync: req.Sync, PushInterval: req.PushInterval, Mountpoint: m.path}
	wanted.setEndpoint(req.Endpoint, d.Dir)
	if !req.At.IsZero() {
		wanted.Sync = control.SyncOff
		return d.serveNew(ctx, m, replica.Spec{Volume: t.volume, Fixed: true, At: req.At}, wanted, req)
	}
	ref := control.Ref{ID: t.volume.ID}
	if v := d.have(ref); v != nil {
		if _, other := v.state(); other != nil {
			other.awaitEnd()
		}
	}
	release, err := d.claim(ctx, ref.ID)
	if err != nil {
		return nil, err
	}
	defer release()
	v := d.have(ref)
	if v == nil {
		v, err = d.serveNew(ctx, m, replica.Spec{Volume: t.volume}, wanted, req)
	} else {
		err = d.serveKnown(ctx, s, m, v, t, req)
	}
	if err != nil {
		return nil, err
	}
	v.Sync(replica.SyncOptions{Push: req.Sync.Pushes(), Pull: req.Sync.Pulls(), PushInterval: req.PushInterval, Poll: req.Poll})
	return v, nil
}

func (d *daemon) serveNew(ctx context.Context, m *mount, spec replica.Spec, s settings, req control.MountRequest) (*volume, error) {
	var past string
	if spec.Fixed {
		past = m.path
	}
	v, err := d.add(ctx, spec, s, past)
	if err != nil {
		return nil, err
	}
	if err := d.attach(v, m, req); err != nil {
		return nil, errors.Join(err, d.remove(v))
	}
	return v, nil
}

func (d *daemon) serveKnown(ctx context.Context, s *control.Session, m *mount, v *volume, t target, req control.MountRequest) error {
	old, other := v.state()
	if other != nil {
		return fmt.Errorf("%s is already mounted at %s: unmount it, or mount a fixed point beside it with --at", v.label(), other.path)
	}
	switch {
	case req.Endpoint == old.endpoint():
	case old.Imported && old.Remote == req.Endpoint.URL: // it has no credentials to lose
		if err := d.switchTo(v, req.Endpoint); err != nil {
			return err
		}
	case !t.away:
		if err := d.adopt(ctx, v, req.Endpoint); err != nil && req.Endpoint.URL != old.Remote {
			return err
		} else if err != nil {
			s.Warnf("keeping the earlier credentials: %v", err)
		}
	}
	// The new mode must hold before the mount's first commit.
	v.Sync(replica.SyncOptions{})
	err := v.update(func(s *settings) {
		s.Sync, s.PushInterval, s.Mountpoint = req.Sync, req.PushInterval, m.path
		s.Imported = false
	})
	if err == nil {
		err = d.attach(v, m, req)
	}
	if err != nil {
		err = errors.Join(err, v.update(func(s *settings) {
			s.Sync, s.PushInterval, s.Mountpoint = old.Sync, old.PushInterval, old.Mountpoint
			s.Imported = old.Imported
		}))
		v.syncUnmounted()
		return err
	}
	if !t.away {
		catchUp(ctx, s, v, t.refused || req.Sync != control.SyncOff)
	}
	return nil
}

func (d *daemon) attach(v *volume, m *mount, req control.MountRequest) (err error) {
	m.fs, err = fusefs.New(v.Volume, fusefs.Options{
		Path:             m.path,
		Name:             req.FileName,
		ReadOnly:         m.readOnly,
		RemoteDurability: req.RemoteDurability,
		AllowOther:       req.AllowOther,
		NoPassthrough:    req.NoPassthrough,
		NoExec:           req.NoExec,
		Ownership:        fusefs.Ownership{UID: req.UID, GID: req.GID, Mode: req.Mode},
		Logger:           d.log,
	})
	if missing, ok := errors.AsType[*fs.PathError](err); ok && missing.Path == m.path && errors.Is(err, fs.ErrNotExist) {
		return control.ErrElsewhere(m.path, os.Getpid()) // the command has just seen it
	}
	if err == nil {
		v.mu.Lock()
		v.mount = m
		v.mu.Unlock()
	}
	return err
}

// catchUp brings a volume to the newest commit. For one with unpushed work it
// can only learn of a conflict or a refusal, and does so if told to probe.
func catchUp(ctx context.Context, s *control.Session, v *volume, probe bool) {
	var err error
	if status := v.Status(); status.UnpushedCommits == 0 || probe {
		pull := func(limit time.Duration) error {
			ctx, cancel := context.WithTimeout(ctx, limit)
			defer cancel()
			return v.Pull(ctx, 0)
		}
		// A journal may hold the pull back, and nobody has the file yet to end it.
		if len(status.Warnings) > 0 {
			err = pull(time.Second)
		}
		if len(status.Warnings) == 0 || errors.Is(err, context.DeadlineExceeded) {
			err = pull(firstPull)
		}
	}
	switch status := v.Status(); {
	case status.State == replica.Conflict:
		s.Warnf("%v", inConflict(ctx, v))
	case status.State == replica.Rejected:
		s.Warnf("%s is rejected by its remote, and works from what this client has: %v", v.label(), status.LastError)
	case err != nil:
		s.Warnf("%s starts from what this client has: %v", v.label(), err)
	}
}
