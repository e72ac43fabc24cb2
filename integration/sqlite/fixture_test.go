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
	bothFamilies  = []string{"delete", "wal"}
	walOnly       = []string{"wal"}
)

// A setting is a journal mode, and one of the two ways to serve scratch files.
type setting struct {
	*testing.T
	journal     string
	passthrough bool
}

// eachSetting runs parallel subtests of those journal modes, with and without passthrough.
func eachSetting(t *testing.T, journals []string, test func(s setting)) {
	t.Parallel()
	for _, journal := range journals {
		for _, passthrough := range []bool{true, false} {
			// These two differ from delete only in how the journal ends.
			if !h.Long() && (journal == "truncate" && passthrough || journal == "persist" && !passthrough) {
				continue
			}
			t.Run(setting{nil, journal, passthrough}.String(), func(t *testing.T) {
				t.Parallel()
				test(setting{t, journal, passthrough})
			})
		}
	}
}

func (s setting) String() string {
	if s.passthrough {
		return s.journal + ",passthrough"
	}
	return s.journal + ",plain"
}

func (s setting) flags(more ...string) []string {
	flags := []string{"--poll", "10ms", "--push-interval", "10ms"}
	if !s.passthrough {
		flags = append(flags, "--no-passthrough")
	}
	return slices.Concat(flags, more)
}

func (s setting) pragma() string { return "pragma journal_mode = " + s.journal }

func (s setting) empty(flags ...string) *h.Mount {
	s.Helper()
	return h.NewMount(s.T, h.DirRemote(s.T), s.flags(flags...)...)
}

// database returns a pushed database whose table t has 300 rows, four to a page, with n = 1.
func (s setting) database(flags ...string) *h.Mount {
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
func (s setting) connect(m *h.Mount, first ...string) *h.SQLite {
	s.Helper()
	return h.OpenSQLite(s.T, m.File, slices.Concat([]string{s.pragma(), "select * from other"}, first)...)
}

// follow opens a connection on a new client.
func (s setting) follow(m *h.Mount, flags ...string) (*h.Mount, *h.SQLite) {
	s.Helper()
	follower := m.Other(s.flags(flags...)...)
	return follower, h.OpenSQLite(s.T, follower.File, "select count(*) from sqlite_schema")
}

// wantFresh checks the answer, and the soundness of the database, on a new client.
func (s setting) wantFresh(m *h.Mount, query, want string) {
	s.Helper()
	h.WantSQL(s.T, m.Fresh(), query+"; pragma integrity_check", want+"\nok")
}

// wantSound checks the answer, and the soundness of the database, on an open connection.
func wantSound(db *h.SQLite, query, want string) {
	db.Want(query+"; pragma integrity_check", want+"\nok")
}

// strike runs sql on a new connection, and has the fault of testdata/fault.c hit its commit.
func (s setting) strike(m *h.Mount, fault, before, sql string) *h.SQLite {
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
