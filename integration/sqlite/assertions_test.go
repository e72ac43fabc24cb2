package sqlite

import (
	"fmt"
	"slices"

	h "graft/integration/harness"
)

const (
	// spill opens a transaction that outgrows the cache, and would add 300 to the sum.
	spill = "pragma cache_size = 2; begin; update t set n = n + 1"
	audit = sum + "; pragma integrity_check"
)

// auditResult is what audit returns for an intact database with that sum.
func auditResult(total int) string { return fmt.Sprint(total, "\nok") }

// plainDatabase makes, outside any mount, a database like that of [fixture.database] with another n.
func (s fixture) plainDatabase(n int) string {
	s.Helper()
	file := h.TempDir(s.T) + "/data"
	h.SQL(s.T, file, s.pragma(), fmt.Sprintf(`begin;
		create table other(x);
		create table t(id integer primary key, n, pad);
		insert into t select value, %d, randomblob(700) from generate_series(1, 300);
		commit`, n))
	return file
}

// exportRemote returns a plain copy of the remote's newest commit. It does not push first.
func (s fixture) exportRemote(m *h.Mount) string {
	s.Helper()
	file := h.TempDir(s.T) + "/stored"
	h.NewClient(s.T, m.Remote).OK("export", m.Volume, file)
	return file
}

// wantPushed pushes, and checks the remote's newest commit.
func (s fixture) wantPushed(m *h.Mount, total int) {
	s.Helper()
	m.Push()
	file := h.TempDir(s.T) + "/pushed"
	m.Do("export", file)
	h.Equal(s.T, "the remote", h.SQL(s.T, file, audit), auditResult(total))
}

// wantHistory pushes, and checks that each remote commit with a table is intact and
// has one of the sums. The newest commit must have the last sum.
func (s fixture) wantHistory(m *h.Mount, totals ...int) {
	s.Helper()
	s.wantPushed(m, totals[len(totals)-1])
	dir := h.TempDir(s.T)
	for _, commit := range m.Client.Log(m.Volume)[1:] {
		file := fmt.Sprint(dir, "/lsn-", commit.LSN)
		m.Do("export", file, "--at", fmt.Sprint(commit.LSN))
		if commit.SizeBytes <= h.Page {
			continue
		}
		got := h.SQL(s.T, file, audit)
		if !slices.ContainsFunc(totals, func(total int) bool { return got == auditResult(total) }) {
			s.Fatalf("LSN %d has %.200q, want one of the sums %v", commit.LSN, got, totals)
		}
	}
}

// awaitHeldBack waits until the status reports changes that the mount keeps out of the volume.
func awaitHeldBack(m *h.Mount) {
	m.Client.Await(m.Volume, "ahead with a warning", func(status h.Status) bool {
		return status.State == "ahead" && len(status.Warnings) > 0
	})
}

// wantRefused ends the test if the statement succeeds.
func (s fixture) wantRefused(db *h.SQLite, sql string) {
	s.Helper()
	if _, err := db.Try(sql); err == nil {
		s.Fatalf("%s: no error", sql)
	}
}
