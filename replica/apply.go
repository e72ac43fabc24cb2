package replica

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/localpb"
)

// applyLocked applies one change record to the state. It runs both when the
// change is made and when it is replayed, so the two cannot differ. It must not
// call the log, which is locked during a replay.
func (l *localState) applyLocked(change *localpb.Change) error {
	l.unflushed = true
	var d decoder
	switch c := change.GetKind().(type) {
	case *localpb.Change_Commit:
		return l.applyCommitLocked(c.Commit)
	case *localpb.Change_Prepare:
		l.prepared = c.Prepare
		return l.pinPreparedLocked()
	case *localpb.Change_Decision:
		prepared := l.prepared
		l.prepared = nil
		defer l.preparedPages.Clear()
		if c.Decision && prepared != nil {
			return l.applyCommitLocked(prepared)
		}
	case *localpb.Change_Note:
		l.note = c.Note
	case *localpb.Change_Attempt:
		l.attempts = append(l.attempts, d.attempt(c.Attempt))
	case *localpb.Change_Pushed:
		return l.applyPushedLocked(c.Pushed)
	case *localpb.Change_Conflict:
		l.conflict = c.Conflict
		l.attempts = nil
	case *localpb.Change_Pull:
		return l.applyPullLocked(c.Pull)
	case *localpb.Change_ForkPlan:
		l.forkPlan = c.ForkPlan
	case *localpb.Change_Forked:
		l.name = c.Forked.GetName()
		l.rebaseLocked(d.snapshot(c.Forked.GetBase()), LSN(c.Forked.GetLsn()), d.set(c.Forked.GetSince()))
	case *localpb.Change_Hydrated:
		l.hydrated = c.Hydrated
	default:
		return fmt.Errorf("%w: a change of no kind", graft.ErrDamaged)
	}
	return d.err
}

func (l *localState) pinPreparedLocked() error {
	runs, err := extent.Decode(l.prepared.GetRuns())
	l.preparedPages.Put(runs...)
	return err
}

func (l *localState) applyCommitLocked(c *localpb.Commit) error {
	var d decoder
	runs := d.runs(c.GetRuns())
	changed := d.set(c.GetHoles())
	length := d.length(c.GetLength())
	if d.err != nil {
		return d.err
	}
	for _, r := range runs {
		changed.AddRange(r.Start(), r.End())
	}
	if err := l.replacePagesLocked(changed, runs, length); err != nil {
		return err
	}
	l.dirty.Or(changed)
	if last := len(l.attempts) - 1; last >= 0 {
		l.attempts[last].changedSince.Or(changed)
	}
	l.lsn++
	l.commitTimes = l.commitTimes.add(l.lsn, l.pushed)
	l.note = c.GetNote()
	l.pushWanted.raise()
	return nil
}

// applyPullLocked applies the record that every switch writes: a pull, a merge, a
// reset, a restore or an import.
func (l *localState) applyPullLocked(p *localpb.Pull) error {
	var d decoder
	to := d.snapshot(p.GetTo())
	changed := d.set(p.GetChanged())
	data := d.set(p.GetData())
	runs := d.runs(p.GetRuns())
	if d.err != nil {
		return d.err
	}
	if err := l.replacePagesLocked(changed, runs, to.Length); err != nil {
		return err
	}
	l.present.Or(data)
	l.note = nil
	if p.GetDiscard() {
		l.rebaseLocked(to, l.lsn, roaring.New())
	} else {
		l.rebaseLocked(to, l.pushed, l.dirty)
	}
	return nil
}

func (l *localState) applyPushedLocked(m *localpb.Snapshot) error {
	var d decoder
	to := d.snapshot(m)
	accepted := l.findAttempt(to.Commit)
	if accepted < 0 || d.err != nil {
		return fmt.Errorf("%w: a push that was never begun", graft.ErrDamaged)
	}
	dirty := roaring.New()
	for _, a := range l.attempts[accepted:] {
		dirty.Or(a.changedSince)
	}
	l.rebaseLocked(to, l.attempts[accepted].lsn, dirty)
	return nil
}

// rebaseLocked sets a new base, and forgets everything that applied to the old one.
func (l *localState) rebaseLocked(base graft.Snapshot, pushed LSN, dirty *roaring.Bitmap) {
	if base.Volume != l.base.Volume {
		l.idForLog.Store(new(base.Volume))
	}
	l.base = base
	l.pushed = pushed
	l.dirty = dirty
	l.conflict = false
	l.attempts = nil
	l.forkPlan = nil
	l.uploaded = nil
	l.remoteStatus.SetBasePagesGone(false)
}

// replacePagesLocked changes the newest commit: the pages in runs get those
// locations, and the other changed pages become holes. If the length shrinks, it
// adds the pages that are cut off to changed.
func (l *localState) replacePagesLocked(changed *roaring.Bitmap, runs extent.Runs, length int64) error {
	if length < l.length {
		changed.Or(pageset.Within(l.present, pageset.Count(length), pageset.End))
	}
	l.uploaded = l.uploaded.without(changed)
	for _, view := range l.views {
		if err := l.preserveForViewLocked(view, changed); err != nil {
			return err
		}
	}
	l.fetcher.Invalidate(changed)
	for first, end := range pageset.Runs(changed) {
		if err := l.table.Cut(first, end); err != nil {
			return err
		}
		l.present.RemoveRange(first, end)
		l.reads.forget(first, end)
	}
	for _, r := range runs {
		if err := l.table.Put(r); err != nil {
			return err
		}
		l.present.AddRange(r.Start(), r.End())
	}
	l.length = length
	return nil
}
