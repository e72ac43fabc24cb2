//go:build linux

package sidedb

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var (
	sqliteFile = "SQLite format 3\x00" + strings.Repeat("\x00", 100)
	discard    = slog.New(slog.DiscardHandler)
)

func write(t *testing.T, dir, name, content string) {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, s *Set, want ...string) {
	t.Helper()
	if got := s.Current(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDirectoryIsSearchedOnlyWithoutASavedList(t *testing.T) {
	dir := t.TempDir()
	write(t, dir, "a/b/app.db", sqliteFile)
	write(t, dir, "duck", "12345678DUCK"+strings.Repeat("x", 100))
	write(t, dir, "notes", strings.Repeat("text", 100))
	expect(t, New(dir, nil, discard), "a/b/app.db", "duck")
	expect(t, New(dir, &[]string{"duck", "notes", "gone"}, discard), "duck")
}

func TestSetFollowsRenamesAndRemovals(t *testing.T) {
	dir := t.TempDir()
	s := New(dir, &[]string{}, discard)
	for _, name := range []string{"a/db", "ab/db", "removed"} {
		write(t, dir, name, sqliteFile)
		s.Add(name)
	}
	if err := os.Rename(filepath.Join(dir, "a"), filepath.Join(dir, "z")); err != nil {
		t.Fatal(err)
	}
	s.Rename("a", "z")
	s.Remove("removed")
	expect(t, s, "ab/db", "z/db")
}

// lineWriter passes each record of a log to a channel.
type lineWriter chan string

func (w lineWriter) Write(p []byte) (int, error) {
	w <- string(p)
	return len(p), nil
}

func TestEachDatabaseIsLoggedOnce(t *testing.T) {
	dir := t.TempDir()
	write(t, dir, "app.db", sqliteFile)
	lines := make(lineWriter, 10)
	s := New(dir, &[]string{}, slog.New(slog.NewTextHandler(lines, nil)))
	for range 2 {
		s.Add("app.db")
		s.Current()
	}
	if len(lines) != 1 || !strings.Contains(<-lines, "--name app.db") {
		t.Error("the log does not have exactly one warning about app.db")
	}
}
