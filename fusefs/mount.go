//go:build linux

package fusefs

import (
	"errors"
	"log/slog"
	"os"
	"runtime/debug"

	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/mountpoint"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
	"graft/replica"
)

// A Mount is a mounted volume. It starts and stops its parts, which do the work.
//
// The parts' mutexes are taken in this order:
//
//  1. the helper client's, in Exclusive
//  2. switcher.mu
//  3. committer.mu, which every WRITE needs
//  4. fileTable.mu, which every READ needs
//  5. those of the state, the set of databases and the outlivedCheck
//
// A notification that makes the kernel drop pages waits for reads and writes of them, and
// a call to the helper becomes a request to this mount. So neither may be made under
// committer.mu or fileTable.mu.
type Mount struct {
	layout    layout
	volume    *replica.Volume
	log       *slog.Logger
	side      *sidedir.Dir
	state     *mountstate.Store
	databases *sidedb.Set
	helper    *helper.Client

	notifier  *notifier
	files     *fileTable
	committer *committer
	switcher  *switcher
	fs        *fileSystem
	host      *host

	mounted bool // false in WhileUnmounted
	done    chan struct{}
	endErr  error // set before done is closed
}

// New mounts the volume, and returns once its file is usable.
func New(volume *replica.Volume, opts Options) (*Mount, error) {
	if err := volume.Err(); err != nil {
		return nil, err
	}
	if err := opts.Ownership.check(); err != nil {
		return nil, err
	}
	opts.AllowOther = opts.AllowOther || opts.Ownership.admitsOthers()
	info, err := os.Stat(opts.Path)
	if err != nil {
		return nil, err
	}
	m, err := assemble(volume, opts, !info.IsDir())
	if err != nil {
		return nil, err
	}
	if err := m.serve(opts); err != nil {
		defer m.side.Close()
		return nil, errors.Join(err, m.committer.tracker.Close())
	}
	m.committer.tick()
	return m, nil
}

// serve mounts the file system, and answers its requests in the background.
func (m *Mount) serve(opts Options) error {
	if err := mountpoint.Reserve(opts.Path); err != nil {
		return err
	}
	conn, err := fusedev.Mount(m.fs, opts.Path, fusedev.Options{
		Source: m.volume.ID().String(), Subtype: mountpoint.Subtype, NoExec: opts.NoExec, AllowOther: opts.AllowOther, Logger: m.log,
		BeforeBlockingNotify: helper.Ensure, Released: m.files.noteRelease,
		// After a panic, locks may still be held, so the daemon cannot go on. The next
		// `graft mount` removes the dead mount.
		Panicked: func(cause any) {
			m.log.Error("panic", "cause", cause, "stack", string(debug.Stack()))
			os.Exit(2)
		},
	})
	if err != nil {
		mountpoint.Release(opts.Path)
		return mountpoint.ExplainMountError(opts.Path, opts.AllowOther, err)
	}
	// Nothing else uses the parts yet, so these need no lock.
	m.mounted = true
	m.fs.conn = conn
	m.notifier.kernel = conn
	m.files.handles.backings = conn

	m.volume.SetHost(m.host)
	go func() {
		conn.Serve()
		m.end()
	}()
	return nil
}

// Path returns the mount point.
func (m *Mount) Path() string { return m.layout.mountPath }

// File returns the path of the volume's file.
func (m *Mount) File() string { return m.layout.filePath() }

// Done is closed once the mount has ended, for whatever reason, and has committed
// what programs had finished.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Detached reports whether the mount's path has stopped leading to it, as after
// `umount -l`. It does not touch the path.
func (m *Mount) Detached() bool {
	mounted, err := mountpoint.IsGraft(m.Path())
	return err == nil && !mounted
}
