package simulation

import (
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

// An action is one call of SQLite, which commits at most once.
type action string

func (a action) isWALCheckpoint() bool { return strings.HasPrefix(string(a), "pragma wal_checkpoint") }

func (a action) mayCommit() bool {
	never := []string{"open", "close", "ask", "back up", "begin", "rollback", "pragma synchronous", "pragma locking_mode"}
	return !a.isWALCheckpoint() && !slices.ContainsFunc(never, func(start string) bool { return strings.HasPrefix(string(a), start) })
}

func (p *process) exec(sql string) error {
	return p.act(action(sql), func() error { return p.conn.Exec(sql) })
}

// act runs the action, and then the oracle.
func (p *process) act(a action, work func() error) error {
	if p.dead {
		return errKilled
	}
	w := p.w
	if a != "close" && p.wouldIgnoreJournal() {
		p.quit()
		return errKilled
	}
	w.logf("%s: %s", p.name, a)
	if !p.writing {
		p.did = calls{}
	}
	w.folder.refused = false
	p.doing = a
	p.interleaved = false
	err := p.call(work)
	if err != nil {
		w.logf("%s gets: %v", p.name, err)
	}
	wrote := a.mayCommit() && (p.did.wroteWAL || p.did.wroteOwnPages)
	if errors.Is(err, errKilled) {
		w.recoverFromFault(wrote)
		return err
	}
	if err != nil && !p.expects(err) {
		w.failf("%s, in %q: %v", p.name, a, err)
	}
	wasWriting := p.writing
	p.writing = p.conn != nil && p.conn.TxnState("main") == sqlite3.TXN_WRITE
	p.reading = p.conn != nil && !p.conn.GetAutocommit()
	if !p.writing {
		p.endTransaction(wrote && err == nil)
	}
	if !p.writing || !wasWriting {
		w.audit(wrote && !p.writing)
	}
	w.checkCommits()
	if err == nil && !p.writing && !p.interleaved && !w.folder.diverged {
		p.checkAcknowledged(a, wrote)
	}
	return err
}

// wouldIgnoreJournal reports whether SQLite would ignore a hot journal, and so damage the
// database on any disk. With journal_mode=off it does not roll back another connection's
// hot journal. With journal_mode=memory in exclusive mode, it keeps its lock and so never
// looks for one.
func (p *process) wouldIgnoreJournal() bool {
	ignores := p.journalMode == "off" && !p.reading || p.journalMode == "memory" && p.exclusive && !p.reading
	return ignores && p.isSetUp && isHot(p.w.folder.twin[journalName])
}

func (p *process) expects(err error) bool {
	// A connection that is locked out cannot learn that the schema has changed.
	if strings.Contains(err.Error(), "no such table") && p.w.locks.highest(nil) >= vfs.LOCK_PENDING {
		return true
	}
	return errors.Is(err, sqlite3.BUSY) || errors.Is(err, sqlite3.LOCKED) || p.w.folder.refused || p.w.folder.diverged ||
		p.readOnly && errors.Is(err, sqlite3.READONLY)
}

func (p *process) endTransaction(committed bool) {
	p.unjournaled = false
	p.savepoints = 0
	if committed && p.did.wroteWAL {
		p.unpublishedAt = math.MaxInt64
	}
}

// checkAcknowledged checks that the mount has provided the durability that SQLite promises
// at the connection's settings.
func (p *process) checkAcknowledged(a action, wrote bool) {
	w := p.w
	switch {
	case w.journalsOutside && (p.did.wroteWAL || p.has(walName) || w.folder.twin[walName] != nil):
	case a.isWALCheckpoint() && p.did.syncedWAL:
		w.checkDurable(false)
	case wrote && p.did.wroteWAL && p.synchronous >= syncFull:
		w.checkDurable(true)
	case wrote && !p.did.wroteWAL && p.synchronous >= syncNormal:
		w.checkDurable(true)
	}
}

// interleave lets another process act while p is in the middle of a commit or a WAL
// checkpoint. Only in WAL mode do the locks allow that.
func (w *world) interleave(p *process, call string) {
	inWALWrite := p.has(walName) && (call == "write" || call == "sync") && p.doing != "back up"
	if !inWALWrite || w.interrupted != nil || w.journalsOutside || w.folder.diverged || w.faultRand.IntN(25) > 0 {
		return
	}
	other := w.processes[w.faultRand.IntN(len(w.processes))]
	if other == p || !other.has(walName) {
		return
	}
	w.count("steps within another connection's")
	w.audit(p.doing.mayCommit() && p.did.wroteWAL)
	p.interleaved = true
	w.interrupted = p
	script := w.rand
	planned := w.plan
	refused := w.folder.refused
	w.rand = w.faultRand
	w.plan = plan{}
	w.logf("(within that")
	for range 1 + w.faultRand.IntN(3) {
		if !other.dead {
			other.advance()
		}
	}
	w.logf(")")
	w.folder.refused = refused
	w.plan = planned
	w.rand = script
	w.interrupted = nil
}
