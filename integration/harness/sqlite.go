package harness

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
)

// SQLiteShell returns the sqlite3 command with a busy timeout, not yet started.
func SQLiteShell(args ...string) *exec.Cmd {
	timeout := fmt.Sprint(".timeout ", WaitTimeout.Milliseconds())
	return exec.Command("sqlite3", append([]string{"-batch", "-init", "/dev/null", "-cmd", timeout}, args...)...)
}

// SQL runs statements, which must succeed, in a new sqlite3 process.
func SQL(t T, file string, statements ...string) string {
	t.Helper()
	return Output(t, SQLiteShell(append([]string{"-bail", file}, statements...)...))
}

// WantSQL ends the test unless a new connection gets that answer.
func WantSQL(t T, file, query, want string) {
	t.Helper()
	Equal(t, query, SQL(t, file, query), want)
}

// CheckSQLite ends the test unless the database is sound.
func CheckSQLite(t T, file string) {
	t.Helper()
	WantSQL(t, file, "pragma integrity_check", "ok")
}

// A SQLite is one connection, with a busy timeout, in a process of its own.
type SQLite struct{ *Process }

// OpenSQLite opens a connection and runs the first statements on it.
func OpenSQLite(t T, file string, first ...string) *SQLite {
	t.Helper()
	return OpenSQLiteIn(t, nil, file, first...)
}

// OpenSQLiteIn is OpenSQLite with the process's environment given.
func OpenSQLiteIn(t T, env []string, file string, first ...string) *SQLite {
	t.Helper()
	cmd := SQLiteShell(file)
	cmd.Env = env
	db := &SQLite{Start(t, cmd)}
	for _, sql := range first {
		db.Exec(sql)
	}
	return db
}

// Try runs SQL or a dot-command, and returns its trimmed output or SQLite's error.
func (db *SQLite) Try(sql string) (string, error) {
	db.t.Helper()
	if !strings.HasPrefix(sql, ".") {
		sql += ";"
	}
	db.Send(sql + "\n.print --done--")
	out := strings.TrimSpace(db.Expect("--done--\n"))
	for _, sign := range []string{"Parse error", "Runtime error", "Error:"} {
		if strings.Contains(out, sign) {
			return "", errors.New(out)
		}
	}
	return out, nil
}

// Exec is Try for SQL that must succeed.
func (db *SQLite) Exec(sql string) string {
	db.t.Helper()
	out, err := db.Try(sql)
	if err != nil {
		db.t.Fatalf("%s: %v", sql, err)
	}
	return out
}

// Want ends the test unless the query gets that answer now.
func (db *SQLite) Want(query, want string) {
	db.t.Helper()
	Equal(db.t, query, db.Exec(query), want)
}

// Await repeats the query until it gets that answer. No try may fail.
func (db *SQLite) Await(query, want string) {
	db.t.Helper()
	Eventually(db.t, func() error {
		db.t.Helper()
		if got := db.Exec(query); got != want {
			return fmt.Errorf("%s: still %q, want %q", query, got, want)
		}
		return nil
	})
}
