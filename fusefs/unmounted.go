//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"graft"
	"graft/fusefs/internal/sqlite"
	"graft/replica"
)

// WhileUnmounted lets work change the content of a volume that is not mounted.
// The journals of its last mount are treated as the next mount would treat them.
func WhileUnmounted(volume *replica.Volume, log *slog.Logger, work func() error) error {
	if err := volume.Err(); err != nil {
		return err
	}
	last, err := loadMemo(volume, defaultName)
	if err != nil {
		return err
	}
	single := last.Beside != ""
	if own, ok := ownMounts.covering(filepath.Dir(last.Beside)); single && ok {
		return fmt.Errorf("%w: the journals of its last mount, at %s, are hidden by the mount at %s", replica.ErrHeld, last.Beside, own)
	}
	m, err := open(volume, Options{Path: last.Beside, Name: last.Name, Logger: log}, single)
	if err != nil {
		return err
	}
	volume.SetHost(host{m})
	err = work()
	m.end()
	volume.SetHost(Unmounted(volume))
	return errors.Join(err, m.endErr)
}

// MayMerge reports whether the volume is known to hold no SQLite database. It
// does not wait for a first page that is slow to come.
func MayMerge(volume *replica.Volume) bool {
	if last, err := loadMemo(volume, defaultName); err != nil || last.Journaled {
		return false
	}
	plain := make(chan bool, 1)
	go func() {
		page := make([]byte, graft.PageSize)
		n, err := volume.ReadAt(page, 0)
		_, database := sqlite.ParseHeader(page)
		plain <- !database && (n > 0 || err == nil)
	}()
	select {
	case is := <-plain:
		return is
	case <-time.After(300 * time.Millisecond):
		return false
	}
}
