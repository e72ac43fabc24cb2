//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"graft/fusefs/internal/sqlite"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// A journal that the daemon does not follow holds work that the volume lacks:
// DuckDB's WAL, or SQLite's files beside a single-file mount. It belongs to the
// content that it was written on, so no pull applies while it exists.

const duckSuffix = ".wal"

// journalsOf returns the suffixes of the journals of the file at path.
func journalsOf(path string, withSQLite bool) (found []string, err error) {
	check := func(suffix string, holds func(string) (bool, error)) {
		ok, checkErr := holds(path + suffix)
		if err = errors.Join(err, checkErr); ok {
			found = append(found, suffix)
		}
	}
	check(duckSuffix, hasContent)
	if withSQLite {
		check(tracker.WAL.Suffix(), hasContent)
		check(tracker.Journal.Suffix(), hasJournalHeader)
	}
	return found, err
}

// journalStem returns the path on the disk to which journals add their suffix.
func (m *Mount) journalStem() string {
	if m.single {
		return m.opts.Path
	}
	return filepath.Join(sidePath(m.volume), m.opts.Name)
}

func (m *Mount) journals() ([]string, error) { return journalsOf(m.journalStem(), m.single) }

// bringJournals keeps the last mount's journals with the file, or refuses a
// mount where programs would not find them.
func (m *Mount) bringJournals() error {
	if old := m.memo.Beside; old != "" && old != m.opts.Path {
		if _, own := ownMounts.covering(filepath.Dir(old)); !own {
			if found, _ := journalsOf(old, true); len(found) > 0 {
				return fmt.Errorf("%s%s holds transactions that the volume lacks; mount it at %s and open the database there, or delete that file",
					old, found[0], old)
			}
		}
	}
	old := filepath.Join(sidePath(m.volume), m.memo.Name)
	found, err := journalsOf(old, hasDraft(m.volume))
	switch {
	case len(found) == 0 || old == m.journalStem():
		return err
	case m.single:
		return fmt.Errorf("the side file %s%s holds transactions that the volume lacks; mount it on a directory and open the database there", m.memo.Name, found[0])
	}
	for _, suffix := range found {
		if err := m.side.rename(m.memo.Name+suffix, m.opts.Name+suffix, 0); err != nil {
			return err
		}
	}
	return m.side.syncDir(".")
}

// moveJournals copies the journals to the fork's side files, and deletes them.
// It is called under txMu.
func (m *Mount) moveJournals(fork func() (*replica.Volume, error)) error {
	cause, _ := m.tracker.Withheld()
	found, err := journalsOf(m.journalStem(), m.single || cause != tracker.NoCause)
	if len(found) == 0 || err != nil {
		return err
	}
	to, err := fork()
	if err != nil {
		return err
	}
	if err := m.handOver(found, to); err != nil {
		return err
	}
	for _, suffix := range found {
		if suffix != duckSuffix && !m.single {
			continue // the tracker empties it
		}
		if err := os.Remove(m.journalStem() + suffix); err != nil {
			return err
		}
	}
	m.mu.Lock()
	if n := m.tree.root.children[m.opts.Name+duckSuffix]; n != nil {
		n.role = staleRole
		m.tree.unlink(n)
	}
	m.mu.Unlock()
	return syncDir(filepath.Dir(m.journalStem()))
}

// handOver leaves copies of the journals for the first mount of another volume.
func (m *Mount) handOver(suffixes []string, to *replica.Volume) error {
	memo, err := loadMemo(to, m.opts.Name)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(sidePath(to), 0o700); err != nil {
		return err
	}
	for _, suffix := range suffixes {
		f, err := sqlite.OpenRegular(m.journalStem()+suffix, os.O_RDONLY)
		if err != nil {
			return err
		}
		if err := errors.Join(copyDurably(f, filepath.Join(sidePath(to), m.opts.Name+suffix)), f.Close()); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(suffixes, func(suffix string) bool { return suffix != duckSuffix }) {
		if err := tracker.KeepJournals(trackerStore{to}, trackedVolume{to}); err != nil {
			return err
		}
	}
	return memo.save(to)
}

func hasContent(path string) (bool, error) {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && info.Mode().IsRegular() && info.Size() > 0, err
}

// hasJournalHeader reports whether the file is a rollback journal in use, or hot.
func hasJournalHeader(path string) (bool, error) {
	f, err := sqlite.OpenRegular(path, os.O_RDONLY)
	if sqlite.IsAbsent(err) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer f.Close()
	_, valid, err := sqlite.ReadJournal(f)
	return valid, err
}
