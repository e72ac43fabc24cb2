//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// processStart is later than the death of any daemon that had this data directory.
var processStart = time.Now()

// A takeover deals with what the volume's last mount has left, before a new mount
// serves any request.
type takeover struct {
	opts     Options
	layout   layout
	volume   *replica.Volume
	last     mountstate.State
	state    *mountstate.Store
	journals *journals.Files
	files    *fileTable
	notifier *notifier
}

// run recovers the last mount's journals, saves the new mount's state, and returns
// the new mount's tracker.
func (t takeover) run() (*tracker.Tracker, error) {
	rebooted := t.last.Rebooted()
	if err := t.recoverLastJournals(rebooted); err != nil {
		return nil, err
	}
	if err := t.journals.CarryOver(t.last); err != nil {
		return nil, err
	}
	database := ""
	if !t.layout.singleFile {
		database = t.layout.name
		if _, err := t.journals.Side.Lstat(database); err == nil {
			return nil, fmt.Errorf("the volume has a side file named %q, which this mount would hide; choose another --name", database)
		}
		if err := t.journals.RenameIrregular(database); err != nil {
			return nil, err
		}
	}
	crashed := t.last.Found && !t.last.Clean
	if err := t.saveState(!rebooted && (t.last.Outlived || crashed)); err != nil {
		return nil, err
	}
	newTracker, err := tracker.New(t.trackerOptions(database, rebooted))
	if dir := t.journals.Dir; errors.Is(err, graft.ErrDamaged) && dir.HasDraft() {
		return nil, fmt.Errorf("%w; deleting %s goes back to the last commit", err, dir.DraftPath())
	}
	if crashed {
		// The dead mount's programs must get errors before they can reach this mount's journals.
		time.Sleep(time.Until(processStart.Add(attrExpiry)))
	}
	return newTracker, err
}

// recoverLastJournals commits what the last mount's WAL holds. The journals are still
// named after that mount's file. If they must stay for SQLite to apply, it makes sure
// that programs of that mount can no longer write to them.
func (t takeover) recoverLastJournals(rebooted bool) error {
	database := t.last.Name
	if err := t.journals.RenameIrregular(database); err != nil {
		return err
	}
	if err := tracker.ClearJournals(t.trackerOptions(database, rebooted)); err != nil || !t.journals.Dir.HasDraft() {
		return err
	}
	return errors.Join(t.journals.ReplaceIfOpen(database+tracker.Journal.Suffix()), t.journals.ReplaceIfOpen(database+tracker.WAL.Suffix()))
}

func (t takeover) saveState(outlived bool) error {
	boot := mountstate.BootID()
	t.state.Update(func(state *mountstate.State) {
		state.Outlived = outlived
		state.Name = t.layout.name
		state.Boot = boot
		state.File = t.opts.Ownership.ofFile(t.last.File)
		state.Dir = t.opts.Ownership.ofDir(t.last.Dir)
		state.Beside = ""
		if t.layout.singleFile {
			state.Beside = t.layout.mountPath
		}
	})
	return t.state.Save()
}

func (t takeover) trackerOptions(database string, rebooted bool) tracker.Options {
	opts := tracker.Options{
		Volume:   trackerVolume{t.volume},
		Journals: &trackerJournals{database: database, journals: t.journals, files: t.files, notifier: t.notifier},
		Store:    trackerStore{t.journals.Dir},
		ReadOnly: t.opts.ReadOnly, RemoteDurability: t.opts.RemoteDurability, Rebooted: rebooted,
	}
	if t.layout.singleFile {
		opts.HotJournalOutside = func() (bool, error) {
			return journals.IsRollbackJournal(t.layout.mountPath + tracker.Journal.Suffix())
		}
	}
	return opts
}
