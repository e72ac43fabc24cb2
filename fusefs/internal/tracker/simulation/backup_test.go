package simulation

import (
	"errors"
	"fmt"

	"github.com/ncruces/go-sqlite3"
)

// backUp checks that the backup API copies the database as it is.
func (p *process) backUp() {
	clear(p.otherFiles)
	if p.act("back up", func() error { return copyDatabase(p.conn, "file:backup?vfs="+p.name) }) != nil {
		return
	}
	answer, err := p.w.auditor.inspect(p.otherFiles["backup"].data)
	if want := p.w.history.current().answer; err != nil || answer != want {
		p.w.failf("the backup answers %q (%v), and the plain files %q", answer, err, want)
	}
}

// restoreByAPI is a program that copies an earlier state into the database
// with the backup API.
func (w *world) restoreByAPI(s settings) {
	source := pick(w, w.history.validStates...).database
	now := w.history.current().database
	// SQLite cannot change the page size of a database in WAL mode.
	if len(source) == 0 || len(now) > 0 && now[18] == 2 && pageSizeOf(now) != pageSizeOf(source) {
		return
	}
	s.journalMode = ""
	s.readOnly = false
	p := w.newProcess(s)
	p.otherFiles["backup"] = contentOf(source)
	p.otherFiles["backup"].data[18] = 1
	p.otherFiles["backup"].data[19] = 1
	w.logf("%s starts with %+v", p.name, s)
	_ = p.act("restore a backup", func() (err error) {
		p.conn, err = sqlite3.Open("file:backup?vfs=" + p.name)
		if err != nil {
			return err
		}
		return copyDatabase(p.conn, fmt.Sprintf("%s&_pragma=synchronous(%d)&_pragma=cache_size(%d)", s.uri(p.name), s.synchronous, s.cachePages))
	})
	p.quit()
}

// copyDatabase must not defer anything, because a simulated kill unwinds through it.
func copyDatabase(from *sqlite3.Conn, to string) error {
	backup, err := from.BackupInit("main", to)
	if err != nil {
		return err
	}
	_, err = backup.Step(-1)
	return errors.Join(err, backup.Close())
}
