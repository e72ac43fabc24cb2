// Package daemon serves all the mounts of one data directory. After the last
// mount has ended, it stays until the remaining commits are pushed.
//
// It connects a command's request to the replica, the mount and the remote. The
// reads, writes and background pushes of a volume do not pass through it.
// handlers.go lists the requests. The state is divided among these types:
//
//	lifecycle     the commands' connections, the calls in progress, and when to stop
//	stopRequests  the commands that wait for the outcome of the shutdown
//	volumeTable   the open volumes, and the locks on their ids
//	mountTable    the mount points in use
//	importer      the imports in progress
//
// Each of them has one mutex, as has each volume. None of these mutexes is held
// while another is taken, so they have no order. An id lock (see
// [volumeTable.lockID]) is held for long, and is taken before any of them.
//
// The daemon never touches a path inside its own mounts: it could then wait for
// itself, and not even SIGKILL would end it. So commands resolve paths, and the
// daemon compares only their text.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/internal/objstore/storemetrics"
	"graft/remote/dial"
	"graft/remote/pool"
	"graft/replica"
)

// DefaultCacheSize applies until a command sets another size.
const DefaultCacheSize = 10 << 30

// Options set up a daemon.
type Options struct {
	Dir datadir.Dir
	// Spawned means that a command started the daemon. Such a daemon logs to a
	// file and exits when it is idle. Any other logs to stderr and keeps running.
	Spawned       bool
	MetricsListen string
}

// A daemon puts the parts together. Its fields do not change once it has started.
type daemon struct {
	Options
	log      *slog.Logger
	dirLock  *os.File
	store    *replica.Store
	handlers control.Handlers

	lifecycle    *lifecycle
	stopRequests *stopRequests
	programs     *programCounter
	remotes      *remotes
	volumes      *volumeTable
	mounts       *mountTable
	mounter      *mounter
	importer     *importer
}

// Run serves until ctx ends, a command asks the daemon to stop, or a spawned
// daemon is idle. The process must exit when Run returns.
func Run(ctx context.Context, opts Options) error {
	syscall.Umask(0o077)
	// The mounts must survive when the reader of the log goes away.
	signal.Ignore(syscall.SIGPIPE)
	dirLock, spawner, err := lockDataDir(ctx, opts)
	if err != nil {
		return err
	}
	control.PublishPID(dirLock)
	d := &daemon{Options: opts, dirLock: dirLock}
	listener, err := d.start()
	if err != nil {
		if spawner != nil {
			control.ReportStartFailure(spawner, err)
		}
		return err
	}
	d.log.Info("started", "pid", os.Getpid(), "dir", d.Dir, "client", d.store.Client())
	if spawner != nil {
		d.startSession(spawner)
		go d.lifecycle.stopWhenIdle(d.activity)
	}
	go d.acceptSessions(listener)
	notifySystemd("READY=1")
	select {
	case <-ctx.Done():
		d.programs.await(d.lifecycle.ctx, d.log)
		d.lifecycle.stop()
	case <-d.lifecycle.ctx.Done():
	}
	listener.Close()
	warnings, err := d.shutDown()
	d.stopRequests.answer(warnings, err)
	d.lifecycle.notifyOpenSessions()
	return err
}

// lockDataDir takes the lock that makes this process the directory's daemon. A
// spawned daemon inherits the lock, and a connection to the command that spawned it.
func lockDataDir(ctx context.Context, opts Options) (lock *os.File, spawner *net.UnixConn, err error) {
	if opts.Spawned {
		return control.Inherit()
	}
	if err := opts.Dir.CheckOwner(); err != nil {
		return nil, nil, err
	}
	other, lock, err := control.DialOrLock(ctx, opts.Dir)
	if other != nil {
		other.Close()
		return nil, nil, fmt.Errorf("a daemon (pid %d) already serves %s: end it with `graft daemon stop`", other.PID(), opts.Dir)
	}
	return lock, nil, err
}

// start opens the store and the sockets, and resumes the volumes' background pushes.
func (d *daemon) start() (listener *net.UnixListener, err error) {
	// Any other working directory would keep its file system from being unmounted.
	if err := os.Chdir("/"); err != nil {
		return nil, err
	}
	d.log = newLogger(d.Dir, d.Spawned)
	var metricsListener net.Listener
	if d.MetricsListen != "" {
		if metricsListener, err = net.Listen("tcp", d.MetricsListen); err != nil {
			return nil, fmt.Errorf("--metrics-listen: %w", err)
		}
	}
	cacheSize, ok := d.Dir.CacheSize()
	if !ok {
		cacheSize = DefaultCacheSize
	}
	d.store, err = replica.Open(replica.Options{Dir: string(d.Dir), CacheSize: max(cacheSize, 1), Logger: d.log})
	if err != nil {
		return nil, fmt.Errorf("data directory %s: %w", d.Dir, err)
	}
	if listener, err = control.Listen(d.Dir); err != nil {
		return nil, errors.Join(fmt.Errorf("control socket: %w", err), d.store.Close())
	}
	registry := prometheus.NewRegistry()
	d.assemble(registry)
	d.volumes.loadFromStore()
	if metricsListener != nil {
		d.log.Info("serving metrics", "address", metricsListener.Addr().String())
		go d.serveMetrics(metricsListener, registry)
	}
	return listener, nil
}

// assemble makes the parts, and gives each the others that it needs.
func (d *daemon) assemble(registry prometheus.Registerer) {
	dialer := dial.Dialer{WrapStore: storemetrics.New(registry).Wrap}
	dialer.Server.Logger = d.log

	d.lifecycle = newLifecycle()
	d.stopRequests = newStopRequests()
	d.programs = &programCounter{}
	d.mounts = newMountTable()
	d.remotes = &remotes{pool: pool.New(dialer.Open, registry), mounts: d.mounts}
	d.volumes = newVolumeTable(d.store, d.remotes, d.Dir, d.log)
	d.importer = newImporter(d.volumes, d.remotes, d.lifecycle, d.Dir, d.log)
	d.mounter = &mounter{
		volumes:   d.volumes,
		mounts:    d.mounts,
		remotes:   d.remotes,
		lifecycle: d.lifecycle,
		programs:  d.programs,
		client:    d.store.Client(),
		dir:       d.Dir,
		log:       d.log,
	}
	d.handlers = d.newHandlers()
}

// notifySystemd reports a state to systemd, if the daemon runs as a Type=notify service.
func notifySystemd(state string) {
	if path := os.Getenv("NOTIFY_SOCKET"); path != "" {
		if conn, err := net.Dial("unixgram", path); err == nil {
			_, _ = conn.Write([]byte(state))
			conn.Close()
		}
	}
}
