package simulation

import (
	"errors"
	"io"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/ncruces/go-sqlite3/vfs"

	"graft/fusefs/internal/tracker"
)

// A mount models the kernel and the FUSE file system. It turns system calls into the
// tracker's events, and carries out the tracker's effects and acks.
type mount struct {
	w       *world
	disk    *disk
	tracker *tracker.Tracker
	cache   pageCache
	// stale has the pages that must still be dropped from the cache.
	stale *roaring.Bitmap
	// handles are those that are open.
	handles          []*handle
	databaseUnlinked bool
}

type handle struct {
	*tracker.Handle
	kind tracker.Kind
	// side is a journal or a WAL, which programs read and write by passthrough.
	side *diskFile
}

func (w *world) newMount(rebooted bool) *mount {
	t, err := tracker.New(tracker.Options{
		Volume: w.volume, Journals: w.disk, Store: w.disk, RemoteDurability: w.remoteDurability, Rebooted: rebooted,
	})
	w.must(err)
	clear(w.disk.rewritten[:])
	return &mount{w: w, disk: w.disk, tracker: t, cache: pageCache{file: t, pages: map[int64][]byte{}}}
}

// afterEvent carries out the event's effects, and returns its error.
func (m *mount) afterEvent(err error) error {
	err = m.afterChange(err)
	if m.stale != nil {
		m.cache.drop(m.stale)
		m.stale = nil
	}
	return err
}

// afterChange is afterEvent for a write or truncation. It puts off dropping the database's
// pages until the next event or tick, because the kernel cannot drop them while it waits
// for a write.
func (m *mount) afterChange(err error) error {
	effects := m.tracker.TakeEffects()
	if m.stale == nil {
		m.stale = effects.Pages
	} else if effects.Pages != nil {
		m.stale.Or(effects.Pages)
	}
	for kind, rewritten := range m.disk.rewritten {
		if rewritten && !effects.Rewritten[kind] {
			m.w.failf("the tracker changed %s, and the kernel was not told", nameOf(tracker.Kind(kind)))
		}
	}
	clear(m.disk.rewritten[:])
	return err
}

var errInjected = errors.New("an injected fault")

// acknowledge does what must come before a program is told of success.
func (m *mount) acknowledge(ack tracker.Ack, err error, h *handle) error {
	if err := m.afterEvent(err); err != nil || ack == tracker.Done {
		return err
	}
	fails := m.w.syncFails()
	switch {
	case fails && m.w.faultRand.IntN(2) == 0:
	case ack != tracker.SyncFile:
		m.w.must(m.w.volume.Persist())
	case h.side != nil:
		m.disk.sync(h.side)
	}
	if fails {
		return errInjected
	}
	if ack == tracker.Replicate {
		m.w.replicated = m.w.volume.newest().data
	}
	return nil
}

func (m *mount) has(kind tracker.Kind) bool {
	if kind == tracker.Database {
		return !m.databaseUnlinked
	}
	return m.disk.has(kind)
}

// open creates the file if it does not exist.
func (m *mount) open(kind tracker.Kind, access tracker.Access) (*handle, error) {
	h := &handle{kind: kind}
	if kind != tracker.Database {
		m.disk.create(kind)
	} else if m.databaseUnlinked {
		if err := m.replace(nil); err != nil {
			return nil, err
		}
	}
	if kind == tracker.Journal || kind == tracker.WAL {
		h.side = m.disk.sides[kind]
	}
	var err error
	h.Handle, err = m.tracker.Open(kind, access)
	if err == nil {
		m.handles = append(m.handles, h)
	}
	return h, m.afterEvent(err)
}

// replace gives the name a new inode, of which the kernel has cached nothing.
func (m *mount) replace(fill tracker.FillFunc) error {
	err := m.tracker.Replace(func(old tracker.View) { old.Close() }, fill)
	if err == nil {
		m.databaseUnlinked = false
		m.cache.forget()
	}
	return m.afterEvent(err)
}

func (m *mount) read(h *handle, p []byte, offset int64) (int, error) {
	if h.side != nil {
		return h.side.ReadAt(p, offset)
	}
	return m.cache.ReadAt(p, offset)
}

func (m *mount) length(h *handle) int64 {
	if h.side != nil {
		return h.side.Length()
	}
	return m.cache.Length()
}

func (m *mount) write(h *handle, p []byte, offset int64) error {
	if h.side != nil {
		_, err := h.side.WriteAt(p, offset)
		return err
	}
	n, err := m.tracker.Write(h.Handle, p, offset)
	if n > 0 {
		m.cache.wrote(p[:n], offset)
	}
	return m.afterChange(err)
}

// truncate truncates by path if the handle is nil.
func (m *mount) truncate(kind tracker.Kind, h *handle, length int64) error {
	var by *tracker.Handle
	if h != nil {
		by = h.Handle
	}
	if kind != tracker.Database {
		ack, err := m.tracker.TruncateSide(kind, by, length)
		if kind != tracker.WALIndex {
			m.disk.rewritten[kind] = false // the kernel knows
		}
		return m.acknowledge(ack, err, h)
	}
	err := m.tracker.Truncate(by, length)
	if err == nil {
		m.cache.resize(length)
	}
	return m.afterChange(err)
}

func (m *mount) allocate(h *handle, length int64) error {
	if h.side != nil {
		return h.side.Truncate(length)
	}
	err := m.tracker.Allocate(h.Handle, length)
	if err == nil {
		m.cache.resize(length)
	}
	return m.afterChange(err)
}

func (m *mount) sync(h *handle) error {
	ack, err := m.tracker.Sync(h.Handle)
	if err = m.acknowledge(ack, err, h); errors.Is(err, errInjected) {
		m.tracker.SyncFailed(h.Handle)
	}
	return err
}

func (m *mount) release(h *handle) {
	m.handles = slices.DeleteFunc(m.handles, func(other *handle) bool { return other == h })
	m.w.must(m.afterEvent(m.tracker.Release(h.Handle)))
	inUse := slices.ContainsFunc(m.handles, func(h *handle) bool { return h.kind == tracker.Database })
	if !inUse {
		m.w.folder.endPatch(m.tracker.RemoveHeaderPatch())
	}
	_ = m.afterEvent(nil)
}

// unlink also stands for a rename to some other name.
func (m *mount) unlink(kind tracker.Kind) error {
	if kind == tracker.Journal && m.tracker.JournalUnlinkDoubt() != tracker.NoDoubt && m.w.locks.highest(nil) == vfs.LOCK_EXCLUSIVE {
		m.tracker.FoundLocked()
	}
	ack, err := m.tracker.Unlink(kind)
	switch {
	case err != nil:
	case kind == tracker.Database:
		m.databaseUnlinked = true
	default:
		m.disk.unlink(kind)
	}
	return m.acknowledge(ack, err, nil)
}

// renameTo gives one of SQLite's names to a file with that content.
func (m *mount) renameTo(kind tracker.Kind, data []byte) error {
	if kind == tracker.Database {
		return m.replace(func(to io.WriterAt) (int64, error) {
			_, err := to.WriteAt(data, 0)
			return int64(len(data)), err
		})
	}
	if m.has(kind) {
		if err := m.afterEvent(m.tracker.CheckUnlink(kind)); err != nil {
			return err
		}
		m.disk.unlink(kind)
	}
	m.disk.create(kind)
	m.disk.fill(kind, data)
	return m.afterEvent(m.tracker.RenamedTo(kind))
}

func (m *mount) scan() { m.w.must(m.afterEvent(m.tracker.Scan())) }

func (m *mount) decideUnpublished() {
	if m.tracker.HasUnpublished() {
		m.w.must(m.afterEvent(m.tracker.FoundWriter(m.w.hasWALWriter())))
	}
}

// hasWALWriter reports what a probe of SQLite's locks would find between two actions.
func (w *world) hasWALWriter() bool {
	return w.locks.highest(nil) == vfs.LOCK_EXCLUSIVE || !w.indexInUse() || slices.ContainsFunc(w.processes, func(p *process) bool { return p.writing })
}

// visibleFiles returns copies of the files as the tracker serves them, bypassing the
// kernel's cache.
func (m *mount) visibleFiles() plainFiles {
	database := &content{make([]byte, m.tracker.Length())}
	if _, err := m.tracker.ReadAt(database.data, 0); !errors.Is(err, io.EOF) {
		m.w.must(err)
	}
	files := plainFiles{databaseName: database}
	for kind, side := range m.disk.sides {
		if side != nil {
			files[nameOf(tracker.Kind(kind))] = contentOf(side.data)
		}
	}
	return files
}

func nameOf(kind tracker.Kind) string { return databaseName + kind.Suffix() }

func kindOf(name string) tracker.Kind {
	return tracker.Kind(slices.Index([]string{databaseName, journalName, walName, indexName}, name))
}
