//go:build linux

package fusefs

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

	"graft/replica"
)

// strayGrace spares the log a copy that is about to be renamed over the volume's file.
const strayGrace = time.Second

// strays are the databases among a volume's side files, which their owner may think
// are replicated. A mount notes them as they are written, and leaves the list in its
// memo. So the side files are searched only where a mount has left none.
type strays struct {
	volume *replica.Volume
	log    *slog.Logger

	mu sync.Mutex // guards the rest, and is taken after the mount's
	// logged has the paths in the side directory. One may no longer be a database's.
	logged map[string]bool
	due    bool // a timer will log the new ones
}

func findStrays(volume *replica.Volume, last memo, log *slog.Logger) *strays {
	s := &strays{volume: volume, log: log, logged: map[string]bool{}}
	if last.Databases != nil {
		for _, path := range *last.Databases {
			s.logged[path] = true
		}
	} else if side, err := openExistingSideDir(sidePath(volume)); err == nil {
		defer side.close()
		s.search(side, ".")
	}
	return s
}

// search passes over what cannot be read.
func (s *strays) search(side *sideDir, dir string) {
	names, _ := side.names(dir, 0)
	for _, name := range names {
		entry := path.Join(dir, name)
		switch stat, _ := side.lstat(entry); {
		case stat.Mode&unix.S_IFMT == unix.S_IFDIR:
			s.search(side, entry)
		case stat.Mode&unix.S_IFMT == unix.S_IFREG && stat.Size > magicSpan && holdsDatabase(side, entry):
			s.add(entry)
		}
	}
}

func holdsDatabase(side *sideDir, path string) bool {
	f, err := side.open(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer f.Close()
	return isDatabase(f)
}

// noteStray follows a write to the start of a side file.
func (m *Mount) noteStray(t target) {
	if t.isScratch || !isDatabase(t.fd) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if path, err := m.pathLocked(t.node); err == nil {
		m.strays.add(path)
	}
}

func (s *strays) add(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.logged[path]; !known {
		s.logged[path] = false
		s.logSoonLocked()
	}
}

func (s *strays) logSoonLocked() {
	if !s.due {
		s.due = true
		time.AfterFunc(strayGrace, func() { s.current() })
	}
}

func (s *strays) remove(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.logged, path)
}

// rename follows that of a file or a directory.
func (s *strays) rename(from, to string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	moved := map[string]bool{}
	for path, logged := range s.logged {
		if within(path, from) {
			delete(s.logged, path)
			moved[to+strings.TrimPrefix(path, from)] = logged
		}
	}
	maps.Copy(s.logged, moved)
}

// current returns those that are databases now, and logs the new ones.
func (s *strays) current() []string {
	s.mu.Lock()
	s.due = false
	paths := slices.AppendSeq([]string{}, maps.Keys(s.logged))
	s.mu.Unlock()
	if len(paths) == 0 {
		return paths
	}
	side, err := openExistingSideDir(sidePath(s.volume))
	if err != nil {
		return nil
	}
	defer side.close()
	paths = slices.DeleteFunc(paths, func(path string) bool { return !holdsDatabase(side, path) })
	slices.Sort(paths)

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, path := range paths {
		if logged, known := s.logged[path]; known && !logged {
			s.logged[path] = true
			s.log.Warn(strayWarnings(s.volume, []string{path})[0])
		}
	}
	return paths
}

func strayWarnings(v *replica.Volume, paths []string) []string {
	if len(paths) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("a database beside the volume's file is not replicated, and stays in %s: %s; give it a volume of its own, mounted with `--name %s`",
		sidePath(v), abridge(paths), path.Base(paths[0]))}
}
