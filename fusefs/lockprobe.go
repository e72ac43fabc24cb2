//go:build linux

package fusefs

import (
	"log/slog"
	"time"

	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/sqlite"
)

// externalWALProbeGap is longer than a connection holds its lock on the database
// before it opens the WAL.
const externalWALProbeGap = 50 * time.Millisecond

// A lockProbe asks the helper about SQLite's locks on the volume's file. The kernel
// handles those locks itself, so no request tells of them. The helper's calls are
// requests to the mount, so callers must hold neither the committer's mutex nor the
// file table's.
type lockProbe struct {
	layout layout
	files  *fileTable
	helper *helper.Client
	log    *slog.Logger
}

// level returns the strongest lock on the database, or Unlocked if it cannot find out.
func (p *lockProbe) level() sqlite.LockLevel {
	// The request at hand may be an unlink, which has locked the directory. A LOOKUP
	// by the helper would then wait for it forever.
	if !p.files.kernelKnowsFileName() {
		return sqlite.Unlocked
	}
	level, err := p.helper.LockLevel(p.layout.filePath())
	if err != nil {
		p.log.Debug("cannot look at SQLite's locks", "err", err)
	}
	return level
}

// hasWriter reports whether a connection may be writing to the WAL. If it cannot
// find out, it assumes so.
func (p *lockProbe) hasWriter() bool {
	writing, err := p.helper.HasWriter(p.layout.filePath())
	if err != nil {
		p.log.Debug("cannot look at SQLite's locks", "err", err)
		return true
	}
	return writing
}

func (p *lockProbe) isLockedWithoutWAL() bool {
	return p.level() != sqlite.Unlocked && !p.files.isWALOpen()
}

// checkExternalWALAtClose must be called during the handle's FLUSH, while a killed
// process still holds its locks.
func (p *lockProbe) checkExternalWALAtClose(h *handle) {
	p.files.noteSuspectClosed(h, p.isLockedWithoutWAL())
}

// checkExternalWAL looks for an open connection with an external WAL. It looks twice,
// because an ordinary connection also locks the database before it opens the WAL.
func (p *lockProbe) checkExternalWAL() {
	probe := func() (found bool) {
		if p.files.suspectsExternalWAL() {
			p.helper.Exclusive(func() { found = !p.files.hasEnded() && p.isLockedWithoutWAL() })
		}
		return found
	}
	inUse := probe()
	if inUse {
		time.Sleep(externalWALProbeGap)
		inUse = probe()
	}
	p.files.setExternalWALInUse(inUse)
}
