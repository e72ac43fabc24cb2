//go:build linux

package fusefs

import (
	"context"
	"fmt"
	"slices"

	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

// A host answers the replica's calls to the mount, as a fileSystem answers the
// kernel's. It implements replica.Host, and has no state of its own.
type host struct {
	layout     layout
	volume     *replica.Volume
	journals   *journals.Files
	files      *fileTable
	committer  *committer
	tracker    *tracker.Tracker // see fileSystem.tracker
	switcher   *switcher
	probe      *lockProbe
	localFiles localFileWarnings
}

func (h *host) CommitFinished() error {
	err := h.committer.commitFinished()
	h.probe.checkExternalWAL()
	return err
}

func (h *host) Switch(_ context.Context, s *replica.Switch) error { return h.switcher.apply(s) }

// MoveJournals copies the journals to the side files of a reset's fork, and deletes
// them here. The replica calls it from Switch.Apply, and so inside an event of the committer.
func (h *host) MoveJournals(fork func() (*replica.Volume, error)) error {
	find := h.journals.Untracked
	if cause, _ := h.tracker.Withheld(); cause != tracker.NoCause {
		find = h.journals.All // the volume also lacks what the tracked journals hold
	}
	suffixes, err := find()
	if len(suffixes) == 0 || err != nil {
		return err
	}
	to, err := fork()
	if err != nil {
		return err
	}
	if err := h.copyJournals(to, suffixes); err != nil {
		return err
	}
	if err := h.journals.RemoveUntracked(suffixes); err != nil {
		return err
	}
	h.files.makeStale(h.layout.name + journals.DuckDBSuffix)
	return h.journals.Sync()
}

// copyJournals prepares another volume so that its first mount finds the journals.
func (h *host) copyJournals(to *replica.Volume, suffixes []string) error {
	dir := stateDir(to)
	state, err := mountstate.Load(dir, h.layout.name)
	if err != nil {
		return err
	}
	if err := h.journals.CopyTo(dir, suffixes); err != nil {
		return err
	}
	if slices.ContainsFunc(suffixes, func(suffix string) bool { return suffix != journals.DuckDBSuffix }) {
		if err := tracker.KeepJournals(trackerStore{dir}, trackerVolume{to}); err != nil {
			return err
		}
	}
	return state.Save(dir)
}

func (h *host) Warnings() (warnings []string) {
	// The reason matters only while the pull still waits. Resolving by a fork gives it up.
	if reason := h.switcher.blockedReason(); reason != "" && h.volume.Behind() {
		warnings = append(warnings, reason)
	}
	return append(warnings, h.localFiles.list()...)
}

func (h *host) Withheld() replica.Withheld {
	if h.files.hasEnded() {
		return withheldOnDisk(h.volume)
	}
	// Both reasons are read at one instant. If one replaced the other between two
	// separate reads, the status would show neither, and say "synced".
	var result replica.Withheld
	h.files.withExternalWAL(func(hasExternalWAL bool) {
		w := h.committer.lastWithheld()
		result = replica.Withheld{Reason: withheldReason(h.layout.filePath(), w.cause, hasExternalWAL), Writes: w.writes}
	})
	return result
}

// withheldReason explains to a person why the volume lacks some of what programs have
// written to the file. It returns "" if the volume lacks nothing.
func withheldReason(file string, cause tracker.Cause, hasExternalWAL bool) string {
	switch {
	case cause == tracker.UnfinishedWrites:
		return fmt.Sprintf("%s may hold half a transaction, so nothing is committed: it was closed with writes that were never synced. "+
			"If SQLite's journal lies outside the mount, open the database where its writer did. "+
			"Otherwise replace the file, or if it is sound, run `sync %[1]s`", file)
	case cause == tracker.FailedCommit:
		return "the volume may have a transaction whose COMMIT failed or was killed, which " + file + " lacks: the next commit or the last close resolves that"
	case cause != tracker.NoCause:
		kind := tracker.Journal
		if cause == tracker.UnappliedWAL {
			kind = tracker.WAL
		}
		return fmt.Sprintf("%s%s does not continue the last commit, so nothing is committed: "+
			"close the database and open it with SQLite, which applies that file, or delete it", file, kind.Suffix())
	case hasExternalWAL:
		return file + " was opened in WAL mode with a WAL that is not in the mount, so its transactions replicate only at checkpoints: " +
			"give the program the whole directory, not the file alone"
	}
	return ""
}
