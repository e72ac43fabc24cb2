package sqlite

import (
	"os"
	"slices"
	"testing"

	h "graft/integration/harness"
)

var (
	rollbackModes = []string{"delete", "truncate", "persist"}
	journalModes  = []string{"delete", "truncate", "persist", "wal"}
	deleteAndWAL  = []string{"delete", "wal"}
	walOnly       = []string{"wal"}
)

// A fixture is a subtest with a journal mode. The mount serves SQLite's journals with
// or without FUSE passthrough.
type fixture struct {
	*testing.T
	journal     string
	passthrough bool
}

// eachJournalMode runs parallel subtests of those journal modes, with and without passthrough.
func eachJournalMode(t *testing.T, journals []string, test func(s fixture)) {
	t.Parallel()
	for _, journal := range journals {
		for _, passthrough := range []bool{true, false} {
			// These two differ from delete only in how the journal ends.
			if !h.Long() && (journal == "truncate" && passthrough || journal == "persist" && !passthrough) {
				continue
			}
			t.Run(fixture{nil, journal, passthrough}.String(), func(t *testing.T) {
				t.Parallel()
				test(fixture{t, journal, passthrough})
			})
		}
	}
}

func (s fixture) String() string {
	if s.passthrough {
		return s.journal + ",passthrough"
	}
	return s.journal + ",plain"
}

func (s fixture) flags(more ...string) []string {
	flags := []string{"--poll", "10ms", "--push-interval", "10ms"}
	if !s.passthrough {
		flags = append(flags, "--no-passthrough")
	}
	return slices.Concat(flags, more)
}

func (s fixture) pragma() string { return "pragma journal_mode = " + s.journal }

func (s fixture) empty(flags ...string) *h.Mount {
	s.Helper()
	return h.NewMount(s.T, h.DirRemote(s.T), s.flags(flags...)...)
}

// database returns a pushed database whose table t has 300 rows, four to a page, with n = 1.
func (s fixture) database(flags ...string) *h.Mount {
	s.Helper()
	m := s.empty(flags...)
	h.SQL(s.T, m.File, s.pragma(), `begin;
		create table t(id integer primary key, n, pad);
		create table other(x);
		insert into t select value, 1, randomblob(900) from generate_series(1, 300);
		commit`)
	m.Push()
	return m
}

const sum = "select sum(n) from t"

// connect opens a connection that has read the database.
func (s fixture) connect(m *h.Mount, first ...string) *h.SQLite {
	s.Helper()
	return h.OpenSQLite(s.T, m.File, slices.Concat([]string{s.pragma(), "select * from other"}, first)...)
}

// follow opens a connection on a new client.
func (s fixture) follow(m *h.Mount, flags ...string) (*h.Mount, *h.SQLite) {
	s.Helper()
	follower := m.OnNewClient(s.flags(flags...)...)
	return follower, h.OpenSQLite(s.T, follower.File, "select count(*) from sqlite_schema")
}

// wantOnNewClient checks the query's result, and the database's integrity, on a new client.
func (s fixture) wantOnNewClient(m *h.Mount, query, want string) {
	s.Helper()
	h.WantSQL(s.T, m.FileOnNewClient(), query+"; pragma integrity_check", want+"\nok")
}

// wantIntact checks the query's result, and the database's integrity, on an open connection.
func wantIntact(db *h.SQLite, query, want string) {
	db.Want(query+"; pragma integrity_check", want+"\nok")
}

// injectFault runs sql on a new connection, and injects a fault of testdata/fault.c
// into its commit.
func (s fixture) injectFault(m *h.Mount, fault, before, sql string) *h.SQLite {
	s.Helper()
	armed := h.TempDir(s.T) + "/armed"
	library := h.BuildC(s.T, "integration/sqlite/testdata/fault.c", "-shared", "-fPIC")
	env := []string{"LD_PRELOAD=" + library, "FAULT=" + fault, "FAULT_ARMED=" + armed}
	db := h.OpenSQLiteIn(s.T, env, m.File, s.pragma(), "pragma synchronous = full", before)
	h.Must(s.T, os.WriteFile(armed, nil, 0o644))
	if fault == "fail-after-wal-sync" {
		if _, err := db.Try(sql); err == nil {
			s.Fatal("the commit succeeded")
		}
		return db
	}
	db.Send(sql + ";")
	h.Equal(s.T, "the writer's exit", db.Wait(), -1)
	return db
}
