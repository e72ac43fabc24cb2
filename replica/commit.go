package replica

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	"graft/replica/internal/localpb"
	"graft/replica/internal/pagelog"
)

// Commit makes the open transaction the newest local commit, unless it changed
// nothing. The commit survives a crash of this process, and after Persist also a
// power cut. The note is stored atomically with the commit, and Note returns it.
func (v *Volume) Commit(note []byte) error { return v.writer.commit(note, commitChange) }

// Prepare logs the open transaction as Commit does, but until Decide is called no
// reader sees it and nothing can be written. After a crash, it counts as committed.
func (v *Volume) Prepare(note []byte) error { return v.writer.commit(note, prepareChange) }

// Decide commits or drops the prepared transaction, if there is one.
func (v *Volume) Decide(commit bool) error { return v.writer.decide(commit) }

// Rollback drops the open transaction.
func (v *Volume) Rollback() { v.writer.rollback() }

// Persist returns once every commit made so far will survive a power cut.
func (v *Volume) Persist() error { return v.local.log.Sync() }

// NewestLSN returns the number of the newest local commit.
func (v *Volume) NewestLSN() LSN { return v.local.newestLSN() }

// Note returns the note of the newest commit. A pull clears it.
func (v *Volume) Note() []byte {
	v.local.mu.Lock()
	defer v.local.mu.Unlock()
	return v.local.note
}

func commitChange(c *localpb.Commit) *localpb.Change {
	return &localpb.Change{Kind: &localpb.Change_Commit{Commit: c}}
}

func prepareChange(c *localpb.Commit) *localpb.Change {
	return &localpb.Change{Kind: &localpb.Change_Prepare{Prepare: c}}
}

func decisionChange(commit bool) *localpb.Change {
	return &localpb.Change{Kind: &localpb.Change_Decision{Decision: commit}}
}

// commit appends the open transaction to the log, in the change record that
// toChange makes, and applies that record.
func (w *writer) commit(note []byte, toChange func(*localpb.Commit) *localpb.Change) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	l := w.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.txn.empty() {
		if note == nil {
			return nil
		}
		return l.recordLocked(&localpb.Change{Kind: &localpb.Change_Note{Note: note}})
	}
	// A small commit is one write. A large one spills its last pages first, so
	// that all its runs are in one ordered list.
	if l.txn.spilled.Pages() > 0 {
		if err := l.txn.spill(); err != nil {
			return err
		}
	}
	var change *localpb.Change
	var marshalErr error
	appendErr := l.log.Append(func(a *pagelog.Appender) {
		change = toChange(l.txn.addCommit(a, note))
		var payload []byte
		payload, marshalErr = proto.Marshal(change)
		if marshalErr == nil {
			a.AddChange(payload)
		}
	})
	if err := cmp.Or(appendErr, marshalErr); err != nil {
		return err
	}
	if err := l.applyAppendedLocked(change); err != nil {
		return err
	}
	l.txn.reset()
	return nil
}

func (w *writer) decide(commit bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	l := w.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.prepared == nil {
		return nil
	}
	change := decisionChange(commit)
	if !commit {
		return l.recordLocked(change)
	}
	// This record needs no sync: if a crash loses it, recovery commits too.
	payload, err := proto.Marshal(change)
	if err != nil {
		return err
	}
	if err := l.log.AppendRedundant(func(a *pagelog.Appender) { a.AddChange(payload) }); err != nil {
		return err
	}
	return l.applyAppendedLocked(change)
}

func (w *writer) rollback() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.local.mu.Lock()
	defer w.local.mu.Unlock()
	w.local.txn.reset()
}
