package simulation

import (
	"fmt"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

// connect starts a process. It returns nil if the process has died or could not get a
// lock.
func (w *world) connect(s settings) *process {
	p := w.newProcess(s)
	w.logf("%s starts with %+v", p.name, s)
	err := p.act("open", func() (err error) {
		p.conn, err = sqlite3.Open(s.uri(p.name))
		if err != nil {
			return err
		}
		return p.conn.Exec(s.pragmas())
	})
	if err == nil {
		err = p.exec(fmt.Sprintf("pragma synchronous=%d; pragma cache_size=%d", s.synchronous, s.cachePages))
	}
	if err == nil && !s.readOnly {
		err = p.setUp()
	}
	if err != nil {
		p.quit()
		return nil
	}
	p.isSetUp = true
	return p
}

func (p *process) setUp() error {
	isNew := p.w.history.current().answer == noTable
	var statements []string
	if isNew {
		pageSize, autoVacuum := p.w.drawLayout()
		statements = append(statements, pageSize, autoVacuum)
	}
	if p.journalMode != "" {
		statements = append(statements, "pragma journal_mode="+p.journalMode)
	}
	if isNew {
		statements = append(statements, createTable)
	}
	for _, sql := range statements {
		if err := p.exec(sql); err != nil {
			return err
		}
	}
	return nil
}

// quit closes the connection as a program does.
func (p *process) quit() {
	if p.dead {
		return
	}
	_ = p.act("close", func() error { // act has checked the error
		err := p.conn.Close()
		p.conn = nil
		return err
	})
	p.remove()
}

// query checks that the connection sees the state that it should.
func (p *process) query() {
	if p.dead {
		return
	}
	fresh := p.conn.TxnState("main") == sqlite3.TXN_NONE
	var answer string
	err := p.act("ask", func() (err error) {
		answer, err = query(p.conn, fmt.Sprintf(stateQuery, "main"))
		return err
	})
	if fresh {
		p.snapshot = p.w.history.current().answer
	}
	switch {
	case err != nil:
		p.abort()
		return
	case answer == noTable && p.w.locks.highest(nil) >= vfs.LOCK_PENDING:
		return // SQLite also reports a missing table if a lock keeps it from reloading the schema
	case answer != p.snapshot:
		p.w.failf("%s answers %q, and on plain files %q", p.name, answer, p.snapshot)
	case !p.readOnly:
		p.w.awaitsRecovery = false
	}
	p.w.count("answers compared")
}

// abort ends the transaction, if one is open. With no journal at all SQLite
// cannot roll back.
func (p *process) abort() {
	switch {
	case p.dead || !p.reading:
	case p.writing && p.journalMode == "off":
		if p.exec("commit") != nil {
			p.w.kill(p)
		}
	default:
		_ = p.exec("rollback")
	}
}

func (p *process) beginReading() {
	if p.exec("begin") == nil {
		p.query()
	}
}

// change runs a statement that writes. If the statement fails, the transaction is aborted.
func (p *process) change(sql string) {
	if p.w.history.current().answer == noTable {
		sql = createTable
	}
	if p.exec(sql) != nil {
		p.abort()
	}
}

// advance makes one random step of the process.
func (p *process) advance() {
	switch {
	case p.writing:
		p.advanceWriter()
	case p.reading && p.w.chance(2):
		p.query()
	case p.reading:
		p.abort()
	case p.readOnly && p.w.chance(2):
		p.beginReading()
	case p.readOnly:
		p.query()
	default:
		p.advanceIdle()
	}
}

func (p *process) advanceWriter() {
	w := p.w
	switch n := w.rand.IntN(12); {
	case n < 4:
		p.change(w.drawChange())
	case n < 6 && p.journalMode != "off":
		p.savepoints++
		p.change("savepoint s")
	case n < 8 && p.savepoints > 0:
		p.change("rollback to s")
	case n == 8:
		p.abort()
	default:
		p.change("commit")
	}
}

func (p *process) advanceIdle() {
	w := p.w
	switch n := w.rand.IntN(40); {
	case n < 12:
		p.change(w.drawChange())
	case n < 20:
		if p.exec("begin immediate") == nil {
			p.change(w.drawChange())
		}
	case n < 25:
		p.query()
	case n < 29:
		p.beginReading()
	case n < 35:
		_ = p.exec(w.drawWALCheckpoint())
	case n < 37:
		p.vacuum()
	case n < 38:
		p.changeJournalMode()
	case n < 39:
		p.backUp()
	default:
		if !p.noLocks {
			_ = p.exec("pragma locking_mode=" + pick(w, "normal", "normal", "exclusive"))
		}
	}
}

func (p *process) vacuum() {
	if p.w.chance(2) {
		p.w.pageSize = p.w.drawPageSize()
		pageSize, autoVacuum := p.w.drawLayout()
		if p.exec(pageSize) != nil || p.exec(autoVacuum) != nil {
			return
		}
	}
	_ = p.exec("vacuum")
}

func (p *process) changeJournalMode() {
	mode := p.w.drawJournalMode()
	p.query() // on any disk, SQLite may keep a stale cache when it leaves WAL mode
	// In exclusive mode an unsynced commit with no journal file may be held back.
	if p.journalMode != "off" && mode != "off" && (mode != "memory" || !p.exclusive) {
		_ = p.exec("pragma journal_mode=" + mode)
	}
}
