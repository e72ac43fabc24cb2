//go:build linux

package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

const (
	defaultName = "data"
	subtype     = "graft"
)

// A Mount is a mounted volume.
//
// Locks are taken in the order in which they are declared. A READ needs only
// mu, so the kernel can be told to drop pages, which waits for reads, by anyone
// who does not hold mu. A WRITE needs txMu, so that must not be held either.
type Mount struct {
	opts   Options
	volume *replica.Volume
	log    *slog.Logger
	single bool // Path is the file itself
	side   *sideDir
	strays *strays
	conn   *fusedev.Conn // nil in WhileUnmounted

	noPassthrough atomic.Bool
	helped        atomic.Int32 // calls of the helper that are under way
	unpublished   atomic.Bool  // what the tracker said after the last event
	writerKilled  atomic.Bool  // the kernel's cache may have a write that never arrived
	syncs         syncCount
	cleared       clearedThreads
	done          chan struct{}
	endErr        error // set before done is closed

	// visitMu is held while the helper has a file open for no program's sake,
	// which keeps the mount busy. Whoever holds another lock only tries for it.
	visitMu sync.Mutex

	// switchMu is held while the content is switched, and by the mount's end.
	switchMu sync.Mutex
	patience patience

	// txMu is held for the tracker's events. It may be held while a page is
	// fetched, but not while a program's commit is synced or pushed.
	txMu      sync.Mutex
	tracker   *tracker.Tracker
	slowIndex bool // the wal-index is not served by passthrough
	ticker    ticker
	stale     *roaring.Bitmap // pages that the kernel must drop once txMu is released

	// mu guards all that follows. It is never held while waiting for anything
	// but the side files' disk.
	mu       sync.Mutex
	changed  sync.Cond // a handle went, or the gate opened
	ended    bool
	refusing bool // an unmount is under way
	memo     memo
	tree     tree
	file     *node // the volume's
	handles  map[uint64]*handle
	lastFh   uint64
	gates    int            // while above zero, the file cannot be opened
	queued   []func() error // events that the tracker has yet to hear of
	withheld withheld
	unseen   unseenWAL
	holder   string // why the last pull did not apply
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
	m, err := open(volume, opts, !info.IsDir())
	if err != nil {
		return nil, err
	}
	if err := m.serve(); err != nil {
		defer m.side.close()
		return nil, errors.Join(err, m.tracker.Close())
	}
	m.tick()
	return m, nil
}

// open takes over from the last mount. The kernel knows nothing of it yet.
func open(volume *replica.Volume, opts Options, single bool) (_ *Mount, err error) {
	m := &Mount{
		opts: opts, volume: volume, single: single,
		log:  cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)).With("path", opts.Path),
		done: make(chan struct{}), handles: map[uint64]*handle{},
	}
	m.changed.L = &m.mu
	m.noPassthrough.Store(opts.NoPassthrough)
	if m.opts.Name = cmp.Or(opts.Name, defaultName); m.single {
		m.opts.Name = filepath.Base(opts.Path)
	}
	if name := m.opts.Name; strings.ContainsAny(name, "/\x00") || name == "." || name == ".." || len(name) > 240 {
		return nil, fmt.Errorf("%w: %q cannot be a file's name", graft.ErrInvalid, name)
	}
	m.tree.init()
	if m.single {
		m.file = m.tree.root
		m.file.role = volumeRole
	} else {
		m.file = m.tree.add(m.tree.root, m.opts.Name, volumeRole)
	}
	if m.side, err = openSideDir(sidePath(volume)); err != nil {
		return nil, err
	}
	if err := m.takeOver(); err != nil {
		m.side.close()
		return nil, err
	}
	return m, nil
}

func (m *Mount) serve() (err error) {
	options := fusedev.Options{
		Source: m.volume.ID().String(), Subtype: subtype, NoExec: m.opts.NoExec, AllowOther: m.opts.AllowOther, Logger: m.log,
		BeforeWait: ensureHelper, Released: m.noteRelease,
		// Going on would leave locks held. The next mount clears the dead one.
		Panicked: func(cause any) {
			m.log.Error("panic", "cause", cause, "stack", string(debug.Stack()))
			os.Exit(2)
		},
	}
	if !ownMounts.claim(m.opts.Path) {
		return errInUse(m.opts.Path)
	}
	if m.conn, err = fusedev.Mount(&kernel{fuse.NewDefaultRawFileSystem(), m}, m.opts.Path, options); err != nil {
		ownMounts.release(m.opts.Path)
		return explainMountError(m.opts, err)
	}
	m.volume.SetHost(host{m})
	go func() {
		m.conn.Serve()
		m.end()
	}()
	return nil
}

// kernel answers the requests of FUSE. Any signal to a caller interrupts its
// request, but only a fatal one ends it.
type kernel struct {
	fuse.RawFileSystem
	*Mount
}

// Path returns the mount point.
func (m *Mount) Path() string { return m.opts.Path }

// File returns the path of the volume's file.
func (m *Mount) File() string {
	if m.single {
		return m.opts.Path
	}
	return filepath.Join(m.opts.Path, m.opts.Name)
}

// Done is closed once the mount has ended, however that came, and what it had
// is committed.
func (m *Mount) Done() <-chan struct{} { return m.done }
