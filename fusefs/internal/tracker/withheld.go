package tracker

import (
	"errors"
	"io/fs"
)

// withheldContent keeps an open transaction that must not be committed yet. While
// it is active, the file behaves as on any disk: an fsync makes it durable, and
// the next mount finds it unchanged. The draft provides that.
type withheldContent struct {
	volume Volume
	store  Store

	// draft is nil while nothing is withheld. Otherwise, replaying it on the last
	// commit gives the open transaction.
	draft *draftFile
	// facts equals the last facts record in the draft.
	facts withheldFacts
}

// withheldFacts are what the next mount must know about withheld content.
type withheldFacts struct {
	// maybeTorn selects maybeTornMode rather than unrecoveredMode.
	maybeTorn bool
	// written is true once a program has changed the file. Until then the open
	// transaction holds only content that was committed before, or a dead writer's pages.
	written bool
	// journaledSince is true if SQLite has used a journal or a WAL on top of the
	// possibly torn writes. Its transactions then prove nothing about those writes.
	journaledSince bool
	// writerUnlocked is true if the writer of the possibly torn writes released
	// SQLite's lock before it closed the file. It then probably relies on them.
	writerUnlocked bool
	// own is set only by save and updateOwn.
	own ownSideFiles
}

func (w *withheldContent) active() bool { return w.draft != nil }

// save writes the open transaction to a new draft, which replaces any earlier draft.
func (w *withheldContent) save(facts withheldFacts) error {
	draft, err := writeDraft(w.store, w.volume, facts)
	if err != nil {
		return err
	}
	w.close()
	w.draft = draft
	w.facts = facts
	return nil
}

// resume restores the open transaction from the previous mount's draft, if there is one.
func (w *withheldContent) resume() error {
	f, err := w.store.OpenDraft()
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	draft := &draftFile{file: f}
	commits, err := draft.commitCount()
	if err == nil && commits != w.volume.Commits() {
		// The daemon died after it committed the content, and before it removed the draft.
		draft.close()
		return w.store.RemoveDraft()
	}
	var facts withheldFacts
	if err == nil {
		facts, err = draft.replay(w.volume)
	}
	if err != nil {
		draft.close()
		return err
	}
	draft.initialSize = draft.size
	w.draft = draft
	w.facts = facts
	return nil
}

// reload restores the open transaction from the draft, after a failed operation
// has overwritten the transaction.
func (w *withheldContent) reload() error {
	_, err := w.draft.replay(w.volume)
	return err
}

func (w *withheldContent) updateFacts(facts withheldFacts) error {
	facts.own = w.facts.own
	if facts == w.facts {
		return nil
	}
	if err := w.draft.add(facts.record()); err != nil {
		return err
	}
	w.facts = facts
	return nil
}

// updateOwn syncs the draft if own has changed. Otherwise, after a power cut, the next
// mount could take a journal that was copied in for this client's, and discard it.
func (w *withheldContent) updateOwn(own ownSideFiles) error {
	if own == w.facts.own {
		return nil
	}
	facts := w.facts
	facts.own = own
	if err := w.draft.add(facts.record()); err != nil {
		return err
	}
	if err := w.sync(); err != nil {
		return err
	}
	w.facts = facts
	return nil
}

func (w *withheldContent) sync() error { return w.draft.file.Sync() }

// discard removes the draft. It persists the volume first, because a commit may
// be taking the draft's place.
func (w *withheldContent) discard() error {
	w.draft.close()
	w.draft = nil
	w.facts = withheldFacts{}
	if err := w.volume.Persist(); err != nil {
		return err
	}
	return w.store.RemoveDraft()
}

// close closes the draft, if there is one, and keeps it for the next mount.
func (w *withheldContent) close() {
	if w.active() {
		w.draft.close()
	}
}
