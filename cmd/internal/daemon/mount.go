package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/fusefs"
	"graft/remote"
	"graft/replica"
)

// initialPullTimeout bounds the pull that follows the mount of an existing local copy.
const initialPullTimeout = 15 * time.Second

// A mounter handles the requests to mount and unmount. It keeps the volume table
// and the mount table in step, and has no state of its own.
type mounter struct {
	volumes   *volumeTable
	mounts    *mountTable
	remotes   *remotes
	lifecycle *lifecycle
	programs  *programCounter
	client    remote.ClientID
	dir       datadir.Dir
	log       *slog.Logger
}

func (mr *mounter) mount(ctx context.Context, session *control.Session, req control.MountRequest) (control.LocalVolume, error) {
	r, err := mr.remotes.get(req.Endpoint)
	if err != nil {
		return control.LocalVolume{}, err
	}
	defer r.Release()
	m := newMount(req.Path, req.ReadOnly || !req.At.IsZero())
	if err := mr.mounts.reserve(m); err != nil {
		return control.LocalVolume{}, err
	}
	target, err := findMountTarget(ctx, session, r, req, mr.volumes.lookup(control.Ref{ID: req.LocalID}))
	if err != nil {
		mr.freeMountpoint(m)
		return control.LocalVolume{}, err
	}
	if !target.remoteUnavailable {
		mr.volumes.dropImportCacheUnless(ctx, target.volume.ID, func(v *volume) bool {
			if v.mayShareHistory(ctx, r) {
				return true
			}
			session.Warnf("%s lacks what this client imported into %s; the mount shows the remote's content", req.Endpoint.URL, v.label())
			return false
		})
	}
	hadCopy := mr.volumes.lookup(control.Ref{ID: target.volume.ID}) != nil
	m.undoCreation = func(ctx context.Context) error {
		if hadCopy {
			return nil
		}
		if gone, err := mr.volumes.removeIfUnused(ctx, control.Ref{ID: target.volume.ID}); !gone {
			return err
		}
		return target.deleteIfCreated(ctx, r, mr.client)
	}
	v, err := mr.mountVolume(ctx, session, m, target, req)
	if err != nil {
		mr.freeMountpoint(m)
		return control.LocalVolume{}, errors.Join(err, target.deleteIfCreated(ctx, r, mr.client))
	}
	mr.log.Info("mounted", "volume", v.id(), "name", v.replica.Name(), "path", m.path, "remote", req.Endpoint.URL)
	go mr.cleanUpAfterEnd(v, m)
	if req.UnmountOnHangUp {
		session.OnHangUp(func() { mr.unmountAfterHangUp(m) })
	}
	if req.RunsProgram {
		session.OnHangUp(mr.programs.begin())
	}
	if target.superseded != nil {
		mr.markSuperseded(ctx, target.superseded)
	}
	return v.describe(), nil
}

func (mr *mounter) freeMountpoint(m *mount) {
	mr.mounts.free(m)
	mr.lifecycle.recheckIdle()
}

// mountVolume mounts the target at the reserved path. If it fails, it leaves
// behind no new local copy and no changed sync mode.
func (mr *mounter) mountVolume(ctx context.Context, session *control.Session, m *mount, target mountTarget, req control.MountRequest) (*volume, error) {
	wanted := settings{Sync: req.Sync, PushInterval: req.PushInterval, Mountpoint: m.path}
	wanted.setEndpoint(req.Endpoint, mr.dir)
	if !req.At.IsZero() {
		wanted.Sync = control.SyncOff
		return mr.mountNewCopy(ctx, m, replica.Spec{Volume: target.volume, Fixed: true, At: req.At}, wanted, req)
	}
	ref := control.Ref{ID: target.volume.ID}
	if v := mr.volumes.lookup(ref); v != nil {
		if earlier := v.currentMount(); earlier != nil {
			earlier.awaitEndBriefly()
		}
	}
	release, err := mr.volumes.lockID(ctx, ref.ID)
	if err != nil {
		return nil, err
	}
	defer release()
	v := mr.volumes.lookup(ref)
	if v == nil {
		v, err = mr.mountNewCopy(ctx, m, replica.Spec{Volume: target.volume}, wanted, req)
	} else {
		err = mr.mountExistingCopy(ctx, session, m, v, target, req)
	}
	if err != nil {
		return nil, err
	}
	v.replica.SetSyncOptions(replica.SyncOptions{Push: req.Sync.Pushes(), Pull: req.Sync.Pulls(), PushInterval: req.PushInterval, Poll: req.Poll})
	return v, nil
}

func (mr *mounter) mountNewCopy(ctx context.Context, m *mount, spec replica.Spec, s settings, req control.MountRequest) (*volume, error) {
	var fixedMountpoint string
	if spec.Fixed {
		fixedMountpoint = m.path
	}
	v, err := mr.volumes.add(ctx, spec, s, fixedMountpoint)
	if err != nil {
		return nil, err
	}
	if err := mr.startFUSE(v, m, req); err != nil {
		return nil, errors.Join(err, mr.volumes.remove(v))
	}
	return v, nil
}

func (mr *mounter) mountExistingCopy(ctx context.Context, session *control.Session, m *mount, v *volume, target mountTarget, req control.MountRequest) error {
	old, other := v.settingsAndMount()
	if other != nil {
		return fmt.Errorf("%s is already mounted at %s: unmount it, or mount a fixed point beside it with --at", v.label(), other.path)
	}
	switch {
	case req.Endpoint == old.endpoint():
	case old.Imported && old.Remote == req.Endpoint.URL:
		// An import cache has no credentials, so unchecked ones cannot make it worse.
		if err := v.setEndpoint(req.Endpoint); err != nil {
			return err
		}
	case !target.remoteUnavailable:
		if err := v.adoptEndpoint(ctx, req.Endpoint); err != nil && req.Endpoint.URL != old.Remote {
			return err
		} else if err != nil {
			session.Warnf("keeping the earlier credentials: %v", err)
		}
	}
	// Stop the background work, so that the mount's first commit is not pushed
	// under the old sync mode.
	v.replica.SetSyncOptions(replica.SyncOptions{})
	err := v.updateSettings(func(s *settings) {
		s.Sync = req.Sync
		s.PushInterval = req.PushInterval
		s.Mountpoint = m.path
		s.Imported = false
	})
	if err == nil {
		err = mr.startFUSE(v, m, req)
	}
	if err != nil {
		err = errors.Join(err, v.updateSettings(func(s *settings) {
			s.Sync = old.Sync
			s.PushInterval = old.PushInterval
			s.Mountpoint = old.Mountpoint
			s.Imported = old.Imported
		}))
		v.syncUnmounted()
		return err
	}
	if !target.remoteUnavailable {
		initialPull(ctx, session, v, target.lookupRefused || req.Sync != control.SyncOff)
	}
	return nil
}

func (mr *mounter) startFUSE(v *volume, m *mount, req control.MountRequest) (err error) {
	m.fs, err = fusefs.New(v.replica, fusefs.Options{
		Path:             m.path,
		Name:             req.FileName,
		ReadOnly:         m.readOnly,
		RemoteDurability: req.RemoteDurability,
		AllowOther:       req.AllowOther,
		NoPassthrough:    req.NoPassthrough,
		NoExec:           req.NoExec,
		Ownership:        fusefs.Ownership{UID: req.UID, GID: req.GID, Mode: req.Mode},
		Logger:           mr.log,
	})
	if missing, ok := errors.AsType[*fs.PathError](err); ok && missing.Path == m.path && errors.Is(err, fs.ErrNotExist) {
		// The command has just seen the path, so it must be in another mount namespace.
		return control.MountNamespaceError(m.path, os.Getpid())
	}
	if err == nil {
		v.setMount(m)
	}
	return err
}

// markSuperseded records that the remote has given v's name to another volume.
func (mr *mounter) markSuperseded(ctx context.Context, v *volume) {
	err := mr.volumes.withIDLock(ctx, v.id(), func() error {
		return v.updateSettings(func(s *settings) { s.Superseded = true })
	})
	if err != nil {
		mr.log.Warn("note that a name has moved", "volume", v.id(), "error", err)
	}
}

// initialPull brings a newly mounted volume to the newest commit, and warns if it
// cannot. With unpushed commits a pull can only discover a conflict or a
// rejection, so it is made only if evenIfUnpushed is set.
func initialPull(ctx context.Context, session *control.Session, v *volume, evenIfUnpushed bool) {
	var err error
	if status := v.replica.Status(); status.UnpushedCommits == 0 || evenIfUnpushed {
		pull := func(timeout time.Duration) error {
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			return v.replica.Pull(ctx, 0)
		}
		// A warning may be about a leftover journal, which blocks the pull until a
		// program opens the database. None can before the mount command returns, so
		// wait for long only if the remote is what is slow.
		if len(status.Warnings) > 0 {
			err = pull(time.Second)
		}
		if len(status.Warnings) == 0 || errors.Is(err, context.DeadlineExceeded) {
			err = pull(initialPullTimeout)
		}
	}
	switch status := v.replica.Status(); {
	case status.State == replica.Conflict:
		session.Warnf("%v", explainConflict(ctx, v))
	case status.State == replica.Rejected:
		session.Warnf("%s is rejected by its remote, and works from what this client has: %v", v.label(), status.LastError)
	case err != nil:
		session.Warnf("%s starts from what this client has: %v", v.label(), err)
	}
}
