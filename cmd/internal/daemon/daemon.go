// Package daemon serves all the mounts of one data directory, and pushes what
// is left when they have ended.
//
// It never looks at a path in one of its own mounts, which could hang it past
// SIGKILL: commands resolve paths, and the daemon compares their text.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/internal/objstore/storemetrics"
	"graft/remote/dial"
	"graft/remote/pool"
	"graft/replica"
)

// DefaultCacheSize holds until a command gives another.
const DefaultCacheSize = 10 << 30

// Options set up a daemon.
type Options struct {
	Dir datadir.Dir
	// Spawned is a daemon that a command started. It logs to a file and leaves
	// when idle; any other logs to stderr and stays.
	Spawned       bool
	MetricsListen string
}

type daemon struct {
	Options
	log      *slog.Logger
	lock     *os.File
	store    *replica.Store
	links    *pool.Pool
	handlers control.Handlers
	// ctx ends, with control.ErrStopping, when the daemon begins to stop.
	ctx    context.Context
	cancel context.CancelCauseFunc
	// calls counts the requests in flight. It rises only before ctx ends.
	calls sync.WaitGroup
	// changed wakes the watch for idleness.
	changed chan struct{}
	// stopped is closed once the outcome of stopping is in the two below it.
	stopped      chan struct{}
	stopErr      error
	stopWarnings []string
	commands     commands

	// mu guards the fields below, and the ending of ctx. It is never held
	// while a volume or a mount is called.
	mu      sync.Mutex
	volumes map[*replica.Volume]*volume
	mounts  map[string]*mount
	// claims has a channel, closed at the end, for each volume that is being
	// added, mounted, resolved or removed.
	claims map[graft.VolumeID]chan struct{}
	// sessions has each greeted connection, true until its command hangs up.
	// One that outlasts that is closed by the end of the process, which tells
	// the command that the daemon is gone.
	sessions map[*net.UnixConn]bool
	// imports has the import of each session that has begun one.
	imports map[*control.Session]*staging
	// greeted counts all sessions ever.
	greeted uint64
	// stoppers are closed as the commands that said stop hang up.
	stoppers []chan struct{}
}

// Run serves until ctx ends, a command says stop, or a spawned daemon is idle.
// The process must end when it returns.
func Run(ctx context.Context, opts Options) error {
	syscall.Umask(0o077)
	// Mounts must outlive whoever reads the log.
	signal.Ignore(syscall.SIGPIPE)
	d := &daemon{
		Options:  opts,
		changed:  make(chan struct{}, 1),
		stopped:  make(chan struct{}),
		sessions: map[*net.UnixConn]bool{},
		imports:  map[*control.Session]*staging{},
		volumes:  map[*replica.Volume]*volume{},
		mounts:   map[string]*mount{},
		claims:   map[graft.VolumeID]chan struct{}{},
	}
	d.ctx, d.cancel = context.WithCancelCause(context.Background())
	d.handlers = d.routes()
	first, err := d.takeOver(ctx)
	if err != nil {
		return err
	}
	control.SignLock(d.lock)
	listener, err := d.start()
	if err != nil {
		if first != nil {
			control.Refuse(first, err)
		}
		return err
	}
	d.log.Info("started", "pid", os.Getpid(), "dir", d.Dir, "client", d.store.Client())
	if first != nil {
		d.admit(first)
		go d.leaveWhenIdle()
	}
	go d.accept(listener)
	notifySystemd("READY=1")
	select {
	case <-ctx.Done():
		d.commands.await(d.ctx, d.log)
		d.stop()
	case <-d.ctx.Done():
	}
	listener.Close()
	return d.leave()
}

// takeOver gets the directory's lock.
func (d *daemon) takeOver(ctx context.Context) (first *net.UnixConn, err error) {
	if d.Spawned {
		d.lock, first, err = control.Inherit()
		return first, err
	}
	if err := d.Dir.CheckOwner(); err != nil {
		return nil, err
	}
	other, lock, err := control.DialOrLock(ctx, d.Dir)
	if other != nil {
		other.Close()
		return nil, fmt.Errorf("a daemon (pid %d) already serves %s: end it with `graft daemon stop`", other.PID(), d.Dir)
	}
	d.lock = lock
	return nil, err
}

func (d *daemon) start() (listener *net.UnixListener, err error) {
	// A working directory would keep its file system busy.
	if err := os.Chdir("/"); err != nil {
		return nil, err
	}
	d.log = newLogger(d.Dir, d.Spawned)
	metrics := newMetrics(d)
	dialer := dial.Dialer{WrapStore: storemetrics.New(metrics.registry).Wrap}
	dialer.Server.Logger = d.log
	d.links = pool.New(dialer.Open, metrics.registry)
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
	d.trackStore()
	if metricsListener != nil {
		d.log.Info("serving metrics", "address", metricsListener.Addr().String())
		go metrics.serve(metricsListener)
	}
	return listener, nil
}

func (d *daemon) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cancel(control.ErrStopping)
}

// notifySystemd speaks to the manager of a Type=notify service, if there is one.
func notifySystemd(state string) {
	if path := os.Getenv("NOTIFY_SOCKET"); path != "" {
		if conn, err := net.Dial("unixgram", path); err == nil {
			_, _ = conn.Write([]byte(state))
			conn.Close()
		}
	}
}
