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
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/internal/fusedev"
	"graft/internal/replica"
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
	single bool   // Path is the file itself
	side   string // the directory that backs the side files
	conn   *fusedev.Conn

	noPassthrough atomic.Bool
	helped        atomic.Int32 // calls of the helper that are under way
	done          chan struct{}
	endErr        error // set before done is closed

	// warmMu is held while the helper reads the WAL, which keeps the mount busy.
	// Whoever holds another lock only tries for it.
	warmMu sync.Mutex

	// switchMu is held while the content is switched, and by the mount's end.
	switchMu sync.Mutex
	patience patience

	// txMu is held by whatever writes the volume's file or commits. It may be
	// held while a page is fetched, but not while a commit is synced or pushed.
	txMu     sync.Mutex
	scratch  [scratchKinds]*os.File // the daemon's own descriptors
	journal  journalState
	writer   writer // of the journal, across its transactions
	wal      walState
	database verdict // whether the file has SQLite's header
	ticker   ticker
	stale    *roaring.Bitmap // pages that the kernel must drop once txMu is released

	// mu guards all that follows. It is never held while waiting for anything
	// but the side files' disk.
	mu      sync.Mutex
	changed sync.Cond // a handle went, or the gate opened
	ended   bool
	memo    memo
	tree    tree
	file    *node // the volume's
	handles map[uint64]*handle
	lastFh  uint64
	gates   int    // while above zero, the file cannot be opened
	shown   *shown // what stands in for the volume while a WAL is followed
	mask    *mask
	holder  string // why the last pull did not apply
}

// New mounts the volume, and returns once its file is usable.
func New(volume *replica.Volume, opts Options) (*Mount, error) {
	if err := volume.Err(); err != nil {
		return nil, err
	}
	info, err := os.Stat(opts.Path)
	if err != nil {
		return nil, err
	}
	m := &Mount{
		opts: opts, volume: volume, single: !info.IsDir(), side: sideDir(volume),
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
	if err := m.takeOver(); err != nil {
		return nil, err
	}
	m.tree.init()
	if m.file = m.tree.root; m.single {
		m.file.role = volumeRole
	} else {
		m.file = m.tree.add(m.tree.root, m.opts.Name, volumeRole)
	}
	if err := m.serve(); err != nil {
		m.closeScratchLocked()
		return nil, err
	}
	return m, nil
}

func (m *Mount) serve() (err error) {
	options := fusedev.Options{
		Source: m.volume.ID().String(), Subtype: subtype, AllowOther: m.opts.AllowOther, Logger: m.log,
		BeforeWait: ensureHelper,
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

// kernel answers the requests of FUSE. It ignores their cancellation, which
// any signal to the caller brings about.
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

// Unmount commits and unmounts. With force it does so under open files, whose
// users get errors from then on.
func (m *Mount) Unmount(force bool) error {
	select {
	case <-m.done:
		return m.endErr
	default:
	}
	if force && m.busy() {
		// What was stored through a mapping is still in the kernel.
		if err := m.help(func(h *helper) error { return h.flush(m.File()) }); err != nil {
			m.log.Warn("cannot flush mappings", "err", err)
		}
	}
	if err := m.look(); err != nil && !force && m.volume.Uncommitted() {
		return fmt.Errorf("cannot commit: %w; --force gives up what is uncommitted", err)
	}
	if !force {
		m.warmMu.Lock()
		defer m.warmMu.Unlock()
	}
	m.switchMu.Lock()
	err := detach(m.opts.Path, force)
	// A process that was killed a moment ago may still be closing its files.
	for try := 0; errors.Is(err, fusedev.ErrBusy) && try < 10; try++ {
		time.Sleep(20 * time.Millisecond)
		err = detach(m.opts.Path, force)
	}
	m.switchMu.Unlock()
	if errors.Is(err, fusedev.ErrBusy) {
		return fmt.Errorf("%s is in use by %s; close it, or use --force", m.opts.Path, describe(append(m.openers(), usersOf(m.opts.Path)...)))
	}
	if err != nil {
		return err
	}
	m.end()
	return m.endErr
}

// end commits what is left. The kernel may go on sending requests, as after a
// lazy unmount; they fail.
func (m *Mount) end() {
	m.switchMu.Lock()
	defer m.switchMu.Unlock()
	m.txMu.Lock()
	defer m.txMu.Unlock()
	if m.isEnded() {
		return
	}
	err := m.lookLocked(glance)
	if err == nil {
		err = m.commitIfQuietLocked()
	}
	m.mu.Lock()
	m.ended, m.holder = true, ""
	m.changed.Broadcast()
	m.closeNodesLocked()
	m.mu.Unlock()

	m.volume.Rollback()
	m.ticker.stop()
	m.endErr = errors.Join(err, m.volume.Decide(true))
	m.dropWALLocked()
	m.closeScratchLocked()
	m.endErr = errors.Join(m.endErr, m.clearScratchLocked(m.opts.Name), m.volume.Persist(), m.saveMemo())
	if m.endErr != nil {
		m.log.Error("the mount did not end cleanly", "err", m.endErr)
	}
	// It stays the volume's host, and so keeps pulls away from the journals it leaves.
	ownMounts.release(m.opts.Path)
	close(m.done)
}

func (m *Mount) isEnded() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.ended
}
