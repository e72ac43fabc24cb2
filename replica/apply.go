package replica

import (
	"fmt"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/localpb"
)

// applyLocked moves the volume on by one record of its log.
func (v *Volume) applyLocked(change *localpb.Change) error {
	v.unsaved = true
	var d decoder
	switch c := change.GetKind().(type) {
	case *localpb.Change_Commit:
		return v.applyCommitLocked(c.Commit)
	case *localpb.Change_Prepare:
		v.prepared = c.Prepare
		return v.holdPreparedLocked()
	case *localpb.Change_Verdict:
		prepared := v.prepared
		v.prepared = nil
		defer v.preparedPages.reset()
		if c.Verdict && prepared != nil {
			return v.applyCommitLocked(prepared)
		}
	case *localpb.Change_Note:
		v.note = c.Note
	case *localpb.Change_Attempt:
		v.attempts = append(v.attempts, d.attempt(c.Attempt))
	case *localpb.Change_Pushed:
		return v.applyPushedLocked(c.Pushed)
	case *localpb.Change_Conflict:
		v.conflict, v.attempts = c.Conflict, nil
	case *localpb.Change_Pull:
		return v.applyPullLocked(c.Pull)
	case *localpb.Change_ForkPlan:
		v.forkPlan = c.ForkPlan
	case *localpb.Change_Forked:
		v.name = c.Forked.GetName()
		v.rebaseLocked(d.snapshot(c.Forked.GetBase()), LSN(c.Forked.GetLsn()), d.set(c.Forked.GetSince()))
	case *localpb.Change_Hydrated:
		v.hydrated = c.Hydrated
	default:
		return fmt.Errorf("%w: a change of no kind", graft.ErrDamaged)
	}
	return d.err
}

func (v *Volume) holdPreparedLocked() error {
	rs, err := decodeRuns(v.prepared.GetRuns())
	for _, r := range rs {
		v.preparedPages.put(r)
	}
	return err
}

func (v *Volume) applyCommitLocked(c *localpb.Commit) error {
	var d decoder
	rs, changed, length := d.runs(c.GetRuns()), d.set(c.GetHoles()), d.length(c.GetLength())
	if d.err != nil {
		return d.err
	}
	for _, r := range rs {
		changed.AddRange(uint64(r.first), r.end())
	}
	if err := v.replaceLocked(changed, rs, length); err != nil {
		return err
	}
	v.dirty.Or(changed)
	if last := len(v.attempts) - 1; last >= 0 {
		v.attempts[last].since.Or(changed)
	}
	v.lsn++
	v.ages = v.ages.add(v.lsn, v.pushed)
	v.note = c.GetNote()
	v.committed.raise()
	return nil
}

func (v *Volume) applyPullLocked(p *localpb.Pull) error {
	var d decoder
	to, changed, data, rs := d.snapshot(p.GetTo()), d.set(p.GetChanged()), d.set(p.GetData()), d.runs(p.GetRuns())
	if d.err != nil {
		return d.err
	}
	if err := v.replaceLocked(changed, rs, to.Length); err != nil {
		return err
	}
	v.present.Or(data)
	v.note = nil
	if p.GetDiscard() {
		v.rebaseLocked(to, v.lsn, roaring.New())
	} else {
		v.rebaseLocked(to, v.pushed, v.dirty)
	}
	return nil
}

func (v *Volume) applyPushedLocked(m *localpb.Snapshot) error {
	var d decoder
	to := d.snapshot(m)
	won := v.attemptLocked(to.Commit)
	if won < 0 || d.err != nil {
		return fmt.Errorf("%w: a push that was never begun", graft.ErrDamaged)
	}
	dirty := roaring.New()
	for _, a := range v.attempts[won:] {
		dirty.Or(a.since)
	}
	v.rebaseLocked(to, v.attempts[won].lsn, dirty)
	return nil
}

// attemptLocked returns the index of the attempt with that id, or -1.
func (v *Volume) attemptLocked(id graft.CommitID) int {
	return slices.IndexFunc(v.attempts, func(a attempt) bool { return a.id == id })
}

func (v *Volume) rebaseLocked(base graft.Snapshot, pushed LSN, dirty *roaring.Bitmap) {
	v.base, v.pushed, v.dirty = base, pushed, dirty
	v.conflict, v.attempts, v.forkPlan = false, nil, nil
	v.link.verdict.stranded = false
	v.landed = nil
}

// replaceLocked turns the changed pages into holes, save those in the runs. It
// adds to changed what a shorter length cuts off.
func (v *Volume) replaceLocked(changed *roaring.Bitmap, rs runs, length int64) error {
	if length < v.length {
		changed.Or(pageset.Within(v.present, pageset.Count(length), pageset.End))
	}
	v.landed = v.landed.without(changed)
	for _, view := range v.views {
		if err := view.preserveLocked(changed); err != nil {
			return err
		}
	}
	for _, f := range v.fetches {
		f.current.AndNot(changed)
	}
	for first, end := range pageset.Runs(changed) {
		if err := v.table.cut(first, end); err != nil {
			return err
		}
		v.present.RemoveRange(first, end)
		v.use.forget(first, end)
	}
	for _, r := range rs {
		if err := v.table.put(r); err != nil {
			return err
		}
		v.present.AddRange(uint64(r.first), r.end())
	}
	v.length = length
	return nil
}
