//go:build linux

// Package sidedb keeps track of the side files that are databases. Their owner
// probably believes that they are replicated, and needs a warning that they are not.
package sidedb

import (
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"graft/fusefs/internal/describe"
	"graft/fusefs/internal/sidedir"
)

// logDelay is how long a new database goes unlogged. Tools often write a copy and
// then rename it over the volume's file, which deserves no warning.
const logDelay = time.Second

// A Set holds the paths of the databases in one side directory. The mount updates
// it as files are written, renamed and removed.
type Set struct {
	dir string
	log *slog.Logger

	mu sync.Mutex // guards the fields below; no other lock is taken under it
	// logged has a key for each path, relative to dir, and says whether the log has
	// warned of it. A file may have been overwritten since it was added.
	logged   map[string]bool
	timerSet bool // a timer will log the new paths
}

// New returns the set for the side directory dir. If the last mount has saved its
// list, saved points to that. Otherwise New searches the whole directory.
func New(dir string, saved *[]string, log *slog.Logger) *Set {
	s := &Set{dir: dir, log: log, logged: map[string]bool{}}
	if saved != nil {
		for _, path := range *saved {
			s.logged[path] = true
		}
	} else if side, err := sidedir.OpenExisting(dir); err == nil {
		defer side.Close()
		s.search(side, ".")
	}
	return s
}

// search skips entries that cannot be read.
func (s *Set) search(side *sidedir.Dir, dir string) {
	names, _ := side.Names(dir, 0)
	for _, name := range names {
		entry := path.Join(dir, name)
		switch stat, _ := side.Lstat(entry); {
		case stat.Mode&unix.S_IFMT == unix.S_IFDIR:
			s.search(side, entry)
		case stat.Mode&unix.S_IFMT == unix.S_IFREG && stat.Size > HeaderSize && holdsDatabase(side, entry):
			s.Add(entry)
		}
	}
}

func holdsDatabase(side *sidedir.Dir, path string) bool {
	f, err := side.Open(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer f.Close()
	return IsDatabase(f)
}

// Add records that the file has become a database.
func (s *Set) Add(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.logged[path]; known {
		return
	}
	s.logged[path] = false
	if !s.timerSet {
		s.timerSet = true
		time.AfterFunc(logDelay, func() { s.Current() })
	}
}

// Remove records that the file is gone.
func (s *Set) Remove(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.logged, path)
}

// Rename records that a file, or a directory with all that is in it, has moved.
func (s *Set) Rename(from, to string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	moved := map[string]bool{}
	for path, logged := range s.logged {
		if path == from || strings.HasPrefix(path, from+"/") {
			delete(s.logged, path)
			moved[to+strings.TrimPrefix(path, from)] = logged
		}
	}
	maps.Copy(s.logged, moved)
}

// Current returns the sorted paths of the files that still are databases, and logs
// a warning for each new one. It returns nil only if the directory cannot be opened.
func (s *Set) Current() []string {
	s.mu.Lock()
	s.timerSet = false
	paths := slices.AppendSeq([]string{}, maps.Keys(s.logged))
	s.mu.Unlock()
	if len(paths) == 0 {
		return paths
	}
	side, err := sidedir.OpenExisting(s.dir)
	if err != nil {
		return nil
	}
	defer side.Close()
	paths = slices.DeleteFunc(paths, func(path string) bool { return !holdsDatabase(side, path) })
	slices.Sort(paths)

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, path := range paths {
		if logged, known := s.logged[path]; known && !logged {
			s.logged[path] = true
			s.log.Warn(s.Warnings([]string{path})[0])
		}
	}
	return paths
}

// Warnings returns one warning about all the paths, or none if there are no paths.
func (s *Set) Warnings(paths []string) []string {
	if len(paths) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("a database beside the volume's file is not replicated, and stays in %s: %s; give it a volume of its own, mounted with `--name %s`",
		s.dir, describe.List(paths), path.Base(paths[0]))}
}
