//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"graft/internal/replica"
	"graft/internal/sqlite"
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
		check(suffixes[walKind], hasContent)
		check(suffixes[journalKind], hasJournalHeader)
	}
	return found, err
}

// journalStem returns the path on the disk to which journals add their suffix.
func (m *Mount) journalStem() string {
	if m.single {
		return m.opts.Path
	}
	return filepath.Join(m.side, m.opts.Name)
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
	old := filepath.Join(m.side, m.memo.Name)
	found, err := journalsOf(old, false)
	switch {
	case len(found) == 0 || old == m.journalStem():
		return err
	case m.single:
		return fmt.Errorf("the side file %s%s holds transactions that the volume lacks; mount it on a directory and open the database there", m.memo.Name, duckSuffix)
	}
	if err := os.Rename(old+duckSuffix, m.journalStem()+duckSuffix); err != nil {
		return err
	}
	return syncDir(m.side)
}

// moveJournals copies the journals to the fork's side files, and deletes them.
func (m *Mount) moveJournals(fork func() (*replica.Volume, error)) error {
	found, err := m.journals()
	if len(found) == 0 || err != nil {
		return err
	}
	to, err := fork()
	if err != nil {
		return err
	}
	memo, err := loadMemo(to, m.opts.Name)
	if err == nil {
		err = os.MkdirAll(sideDir(to), 0o700)
	}
	for _, suffix := range found {
		if err == nil {
			err = handOver(m.journalStem()+suffix, to, filepath.Join(sideDir(to), m.opts.Name+suffix))
		}
	}
	if err == nil {
		err = memo.save(to)
	}
	for _, suffix := range found {
		if err == nil {
			err = os.Remove(m.journalStem() + suffix)
		}
	}
	if err != nil {
		return err
	}
	m.mu.Lock()
	if n := m.tree.root.children[m.opts.Name+duckSuffix]; n != nil {
		n.role = staleRole
		m.tree.unlink(n)
	}
	m.mu.Unlock()
	return syncDir(filepath.Dir(m.journalStem()))
}

func handOver(path string, to *replica.Volume, newPath string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := copyDurably(f, newPath); err != nil {
		return err
	}
	// With this note the fork's first mount takes the WAL's transactions.
	var wal sqlite.WAL
	if valid, err := wal.Reopen(f); !valid {
		return err
	}
	return errors.Join(to.Commit(wal.Start.Bytes()), to.Persist())
}
