package simulation

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

// question is what connections are asked, to tell which state they see.
const question = `select count(*), total(id * n), total(length(pad)), total(unicode(hex(substr(pad, -1)))),
	(select group_concat(name) from (select name from %[1]s.sqlite_schema order by name)) from %[1]s.t`

// An auditor is a SQLite of its own, which says what a set of plain files holds.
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

// with attaches copies of the files as the schema a, and returns the database
// as SQLite has left it.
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

// inspect checks that the database is sound, and returns its answer to the question.
func (a *auditor) inspect(database []byte) (answer string, err error) {
	_, err = a.with(plainFiles{databaseName: {database}}, func() error {
		verdict, err := ask(a.conn, "pragma a.integrity_check")
		if err != nil {
			return err
		}
		if verdict != "ok" {
			return errors.New(verdict)
		}
		answer, err = ask(a.conn, fmt.Sprintf(question, "a"))
		return err
	})
	return answer, err
}

// noTable is the answer of a database in which the table is yet to be made.
const noTable = "no table"

// ask returns the first row. It defers nothing, since a kill unwinds through it.
func ask(conn *sqlite3.Conn, sql string) (string, error) {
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
