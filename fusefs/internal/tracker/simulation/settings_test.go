package simulation

import "fmt"

// conditions hold for a whole run.
type conditions struct {
	remoteDurability bool
	slowIndex        bool
	// journalsOutside is true if only the database is in the mount, and its side files are
	// not.
	journalsOutside bool
	// lockless is true if there is one connection at a time, and it takes no locks.
	lockless bool
	pulls    bool
	// noPowersafeOverwrite is SQLite's psow=0, on which all connections must agree.
	noPowersafeOverwrite bool
	// tickOdds is the average number of steps between two ticks of the mount's timer.
	tickOdds int
	// usualMode and pageSize are what most connections ask for.
	usualMode string
	pageSize  int
}

func (w *world) drawConditions() {
	w.remoteDurability = w.chance(4)
	w.slowIndex = w.chance(3)
	w.lockless = w.chance(12)
	w.journalsOutside = !w.lockless && w.chance(12)
	w.pulls = !w.journalsOutside && w.chance(2)
	w.noPowersafeOverwrite = w.chance(8)
	w.tickOdds = pick(w, 1, 4, 30, 1000)
	w.usualMode = w.drawJournalMode()
	w.pageSize = w.drawPageSize()
}

// A growth is the way in which SQLite preallocates space.
type growth int

const (
	byFallocate growth = iota
	byWrites           // a build without posix_fallocate
	byTruncate         // as byFallocate, and with mmap_size set
)

// The values of the pragma synchronous.
const (
	syncOff = iota
	syncNormal
	syncFull
	syncExtra
)

// settings are what a program chooses for its connection.
type settings struct {
	journalMode       string
	synchronous       int
	exclusive         bool
	noLocks           bool
	readOnly          bool
	cachePages        int
	walAutoCheckpoint int
	journalLimit      int
	chunk             int64
	growth            growth
	keepsWAL          bool
}

func (w *world) drawSettings() settings {
	s := settings{
		journalMode:       w.usualMode,
		synchronous:       pick(w, syncOff, syncNormal, syncFull, syncFull, syncExtra),
		exclusive:         w.chance(6),
		cachePages:        pick(w, 2, 2, 5, 2000),
		walAutoCheckpoint: pick(w, 0, 0, 4, 20),
		journalLimit:      pick(w, -1, -1, -1, 0, 3000),
		chunk:             pick[int64](w, 0, 0, 0, 0, 10000, 16384, 65536),
		growth:            pick(w, byFallocate, byWrites, byTruncate),
		keepsWAL:          w.chance(6),
		noLocks:           w.lockless,
	}
	if w.chance(6) {
		s.journalMode = w.drawJournalMode()
	}
	s.readOnly = len(w.processes) > 0 && w.chance(8)
	s.exclusive = s.exclusive && !s.readOnly
	return s
}

func (w *world) drawJournalMode() string {
	if w.lockless {
		return pick(w, "delete", "truncate", "persist")
	}
	return pick(w, "wal", "wal", "wal", "wal", "wal", "wal", "delete", "delete", "truncate", "persist", "persist", "memory", "off")
}

// pragmas returns the pragmas that can be set without a lock.
func (s settings) pragmas() string {
	text := fmt.Sprintf("pragma wal_autocheckpoint=%d; pragma journal_size_limit=%d;", s.walAutoCheckpoint, s.journalLimit)
	if s.exclusive {
		text += "pragma locking_mode=exclusive;"
	}
	return text
}

func (s settings) uri(vfsName string) string {
	uri := "file:" + databaseName + "?vfs=" + vfsName
	if s.noLocks {
		uri += "&nolock=1"
	}
	if s.readOnly {
		uri += "&mode=ro"
	}
	return uri
}
