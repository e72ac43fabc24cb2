package replica

import (
	"graft/internal/pageset"
	"graft/replica/internal/localpb"
)

// Commit makes the open transaction the newest local commit, unless it changed
// nothing. The commit survives the death of this process, and after Persist a
// power cut too. The note replaces what Note returns, in the same step.
func (v *Volume) Commit(note []byte) error {
	return v.finish(note, func(c *localpb.Commit) *localpb.Change {
		return &localpb.Change{Kind: &localpb.Change_Commit{Commit: c}}
	})
}

// Prepare logs the open transaction as Commit does, but nobody sees it, and
// nothing can be written, until Decide. After a crash it counts.
func (v *Volume) Prepare(note []byte) error {
	return v.finish(note, func(c *localpb.Commit) *localpb.Change {
		return &localpb.Change{Kind: &localpb.Change_Prepare{Prepare: c}}
	})
}

func (v *Volume) finish(note []byte, wrap func(*localpb.Commit) *localpb.Change) error {
	v.writeMu.Lock()
	defer v.writeMu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.txn.empty() {
		if note == nil {
			return nil
		}
		return v.recordLocked(&localpb.Change{Kind: &localpb.Change_Note{Note: note}})
	}
	// A small commit is one write. In a large one the pages' runs must be merged.
	if v.txn.spilled.pages > 0 {
		if err := v.spillLocked(); err != nil {
			return err
		}
	}
	if err := v.beginLocked(); err != nil {
		return err
	}
	err := v.endWithLocked(wrap(&localpb.Commit{
		Runs: v.addBufferedLocked().appendTo(v.txn.spilled.encode()), Holes: pageset.Encode(v.txn.holes), Length: v.length + v.txn.grown, Note: note,
	}))
	if err == nil {
		v.txn.reset()
	}
	return err
}

// Decide commits or drops what was prepared, if anything was.
func (v *Volume) Decide(commit bool) error {
	v.writeMu.Lock()
	defer v.writeMu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.prepared == nil {
		return nil
	}
	mustSync := v.mustSync
	err := v.recordLocked(&localpb.Change{Kind: &localpb.Change_Verdict{Verdict: commit}})
	if commit {
		v.mustSync = mustSync // recovery comes to the same verdict
	}
	return err
}

// Rollback drops the open transaction.
func (v *Volume) Rollback() {
	v.writeMu.Lock()
	defer v.writeMu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.txn.reset()
}

// Note returns the note of the newest commit. A pull clears it.
func (v *Volume) Note() []byte {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.note
}
