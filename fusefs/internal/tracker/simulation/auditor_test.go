package simulation

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

// stateQuery summarizes the database, to find out which state a connection sees.
const stateQuery = `select count(*), total(id * n), total(length(pad)), total(unicode(hex(substr(pad, -1)))),
	(select group_concat(name) from (select name from %[1]s.sqlite_schema order by name)) from %[1]s.t`

// An auditor is a separate SQLite connection that finds out which database a set of plain
// files holds.
type auditor struct {
	conn  *sqlite3.Conn
	files plainFiles
}

func newAuditor() (*auditor, error) {
	a := &auditor{files: plainFiles{}}
	vfs.Register("auditor", a.files)
	var err error
	// With exclusive locks a WAL needs no -shm file.
	a.conn, err = sqlite3.Open("file::memory:?_pragma=locking_mode(exclusive)")
	return a, err
}

// with attaches copies of the files as the schema "a", calls use, and returns the
// database's content afterwards.
func (a *auditor) with(files plainFiles, use func() error) ([]byte, error) {
	clear(a.files)
	for name, c := range files {
		a.files[name] = contentOf(c.data)
	}
	if err := a.conn.Exec("attach 'file:data?vfs=auditor' as a"); err != nil {
		return nil, err
	}
	err := errors.Join(use(), a.conn.Exec("detach a"))
	return a.files[databaseName].data, err
}

// recover returns the database once its journal is played back and its WAL checkpointed.
func (a *auditor) recover(files plainFiles) ([]byte, error) {
	if files[databaseName] == nil {
		return nil, nil
	}
	if !isHot(files[journalName]) && (files[walName] == nil || files[walName].Length() <= walHeaderSize) {
		return slices.Clone(files[databaseName].data), nil
	}
	return a.with(files, func() error { return nil })
}

// inspect checks the database's integrity, and returns its answer to stateQuery.
func (a *auditor) inspect(database []byte) (answer string, err error) {
	_, err = a.with(plainFiles{databaseName: {database}}, func() error {
		result, err := query(a.conn, "pragma a.integrity_check")
		if err != nil {
			return err
		}
		if result != "ok" {
			return errors.New(result)
		}
		answer, err = query(a.conn, fmt.Sprintf(stateQuery, "a"))
		return err
	})
	return answer, err
}

// noTable is the answer of a database whose table has not been created yet.
const noTable = "no table"

// query returns the first row. It must not defer anything, because a simulated kill
// unwinds through it.
func query(conn *sqlite3.Conn, sql string) (string, error) {
	statement, _, err := conn.Prepare(sql)
	var columns []string
	if err == nil {
		if statement.Step() {
			for i := range statement.ColumnCount() {
				columns = append(columns, statement.ColumnText(i))
			}
			for statement.Step() {
			}
		}
		err = statement.Err()
		if closeErr := statement.Close(); err == nil {
			err = closeErr
		}
	}
	if err != nil && strings.Contains(err.Error(), "no such table") {
		return noTable, nil
	}
	return strings.Join(columns, "|"), err
}

func isHot(journal *content) bool {
	return journal != nil && journal.Length() > 0 && journal.data[0] != 0
}
