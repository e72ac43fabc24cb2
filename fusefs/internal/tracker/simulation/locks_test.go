package simulation

import (
	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"
)

// A lockTable holds the locks on the database. The kernel handles them, so the tracker
// does not see them.
type lockTable map[*file]vfs.LockLevel

// highest returns the strongest lock that any file but this one holds.
func (t lockTable) highest(except *file) vfs.LockLevel {
	level := vfs.LOCK_NONE
	for f, held := range t {
		if f != except {
			level = max(level, held)
		}
	}
	return level
}

func (t lockTable) raise(f *file, level vfs.LockLevel) error {
	others := t.highest(f)
	switch {
	case t[f] >= level:
		return nil
	case level == vfs.LOCK_SHARED && others >= vfs.LOCK_PENDING,
		level == vfs.LOCK_RESERVED && others >= vfs.LOCK_RESERVED:
		return sqlite3.BUSY
	case level == vfs.LOCK_EXCLUSIVE && others > vfs.LOCK_NONE:
		if t[f] == vfs.LOCK_RESERVED {
			t[f] = vfs.LOCK_PENDING
		}
		return sqlite3.BUSY
	}
	t[f] = level
	return nil
}

func (t lockTable) lower(f *file, level vfs.LockLevel) {
	if level == vfs.LOCK_NONE {
		delete(t, f)
	} else if t[f] > level {
		t[f] = level
	}
}
