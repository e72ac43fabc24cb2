package simulation

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"

	"graft/fusefs/internal/tracker"
)

// A process has one connection to the database.
type process struct {
	settings
	w         *world
	name      string
	lockOwner tracker.LockOwner
	conn      *sqlite3.Conn
	files     []*file
	index     *indexUser
	dead      bool
	isSetUp   bool

	// snapshot is the answer that its open transaction must give, until the transaction
	// writes.
	snapshot   string
	reading    bool
	writing    bool
	savepoints int
	// unjournaled is true if it has written the database without a journal that the
	// tracker can see, and has neither synced the database nor ended the transaction.
	unjournaled bool
	// unsynced is like unjournaled, but stays true after the transaction ends.
	unsynced bool
	// unpublishedAt is the start of what it has written to the WAL since its last commit.
	unpublishedAt int64
	doing         action
	did           calls
	// interleaved is true if another process has acted in the middle of its current
	// action.
	interleaved bool
	// otherFiles has its temporary files and its backup.
	otherFiles plainFiles
}

// calls records which writes and syncs a process has made in its current action.
type calls struct {
	wroteDatabase, wroteJournal, wroteWAL, syncedWAL bool
	// wroteOwnPages is like wroteDatabase, but ignores the rollback of a hot journal.
	wroteOwnPages bool
}

// killed is the panic that unwinds the stack of a process from the step at which it dies.
// SQLite runs no further, so it rolls nothing back and does not touch the wal-index.
type killed struct{}

func (w *world) newProcess(s settings) *process {
	p := &process{settings: s, w: w, unpublishedAt: math.MaxInt64, otherFiles: plainFiles{}}
	w.lastLockOwner++
	p.lockOwner = w.lastLockOwner
	for n := 1; p.name == ""; n++ {
		name := fmt.Sprint("p", n)
		if !slices.ContainsFunc(w.processes, func(other *process) bool { return other.name == name }) {
			p.name = name
		}
	}
	vfs.Register(p.name, unixVFS{p})
	w.processes = append(w.processes, p)
	return p
}

// beforeCall runs before each call of the process's VFS.
func (p *process) beforeCall() {
	if p.dead {
		panic(killed{})
	}
	p.index.watch()
}

// step comes before each call that changes a file or a lock.
func (p *process) step(call, name string, numbers ...int64) {
	p.beforeCall()
	p.w.step(p, call, name, numbers)
}

func (p *process) has(name string) bool {
	return slices.ContainsFunc(p.files, func(f *file) bool { return f.name() == name })
}

func (p *process) lacksJournal() bool {
	return p.w.journalsOutside || !p.has(journalName) && !p.has(walName)
}

func (p *process) noteWrite(name string, offset int64) {
	switch name {
	case walName:
		p.did.wroteWAL = true
		p.unpublishedAt = min(p.unpublishedAt, offset)
	case journalName:
		p.did.wroteJournal = true
	case databaseName:
		p.did.wroteDatabase = true
		p.did.wroteOwnPages = p.did.wroteOwnPages || p.did.wroteJournal || !p.has(journalName)
		if p.did.wroteWAL {
			p.unpublishedAt = math.MaxInt64 // it has committed, and gone on to a WAL checkpoint
		}
		p.unjournaled = p.unjournaled || p.lacksJournal()
		p.unsynced = p.unsynced || p.unjournaled
	}
}

func (p *process) noteGrowth(name string) {
	if name == databaseName && p.lacksJournal() {
		p.unjournaled = true
		p.unsynced = true
	}
}

func (p *process) noteResize(name string) {
	p.unsynced = p.unsynced || name == databaseName && p.lacksJournal() && p.synchronous == syncOff
}

func (p *process) noteSync(name string) {
	switch name {
	case walName:
		p.did.syncedWAL = true
	case databaseName:
		p.unjournaled = false
		p.unsynced = false
	}
}

func (p *process) forget(f *file) {
	p.w.locks.lower(f, vfs.LOCK_NONE)
	p.files = slices.DeleteFunc(p.files, func(other *file) bool { return other == f })
}

var errKilled = errors.New("killed")

// call runs SQLite in the process. It returns errKilled if the process dies meanwhile.
func (p *process) call(work func() error) error {
	return unwind(func() error {
		err := work()
		p.beforeCall()
		return err
	})
}

func unwind(work func() error) (err error) {
	defer func() {
		switch cause := recover(); cause.(type) {
		case nil:
		case killed:
			err = errKilled
		default:
			panic(cause)
		}
	}()
	return work()
}

// die does what the kernel does at the death of a process.
func (p *process) die() {
	p.dead = true
	var descriptors []*descriptor
	for _, f := range slices.Clone(p.files) {
		descriptors = append(descriptors, f.descriptor)
		p.forget(f)
	}
	descriptors = append(descriptors, p.index.abandon()...)
	shuffle(p.w.faultRand, descriptors)
	for _, d := range descriptors {
		d.flush(p.lockOwner)
	}
	shuffle(p.w.faultRand, descriptors)
	p.w.unreleased = append(p.w.unreleased, descriptors...)
	if p.w.faultRand.IntN(4) > 0 {
		p.w.releaseAll()
	}
}

// releaseOne delivers a release that has lagged. The kernel drops a dead
// process's locks first, so others may act before its files are released.
func (w *world) releaseOne() {
	if len(w.unreleased) > 0 {
		d := w.unreleased[0]
		w.unreleased = w.unreleased[1:]
		w.trace("    release of a dead process's %s", d.name)
		d.release()
	}
}

func (w *world) releaseAll() {
	for len(w.unreleased) > 0 {
		w.releaseOne()
	}
}

// freeConnection frees the connection of a dead process without letting SQLite clean up.
// The library skips SQLite's close if a panic has left a frame on its stack, so this
// provokes a panic in the logger.
func (p *process) freeConnection() {
	p.index.abandon()
	if p.conn != nil {
		_ = unwind(func() error { // the call always ends in the panic
			p.w.must(p.conn.ConfigLog(func(sqlite3.ExtendedErrorCode, string) { panic(killed{}) }))
			return p.conn.Exec("an error to be logged")
		})
		p.w.must(p.conn.Close())
	}
	p.remove()
}

func (p *process) remove() {
	p.dead = true
	p.conn = nil
	p.w.processes = slices.DeleteFunc(p.w.processes, func(other *process) bool { return other == p })
}
