package replica

import (
	"slices"
	"time"
)

const (
	commitTimeResolution = 100 * time.Millisecond
	maxCommitTimes       = 1024
)

// commitTimes holds the times of a sample of the unpushed commits, in order. A
// commit that is not in the sample gets the time of the sampled commit before
// it, so its age is never reported too low.
type commitTimes []commitTime

type commitTime struct {
	lsn  LSN
	made time.Time
}

// add notes that a commit is made now, and forgets the commits up to pushed.
func (ts commitTimes) add(lsn, pushed LSN) commitTimes {
	now := time.Now()
	if lsn == pushed+1 {
		return append(ts[:0], commitTime{lsn, now})
	}
	if n := len(ts); n > 0 && now.Sub(ts[n-1].made) < commitTimeResolution {
		return ts
	}
	ts = ts[ts.find(pushed+1):]
	if len(ts) >= maxCommitTimes {
		for i := range len(ts) / 2 {
			ts[i] = ts[2*i]
		}
		ts = ts[:len(ts)/2]
	}
	return append(ts, commitTime{lsn, now})
}

// find returns the index of the entry that gives the commit's time.
func (ts commitTimes) find(lsn LSN) int {
	after := slices.IndexFunc(ts, func(t commitTime) bool { return t.lsn > lsn })
	if after < 0 {
		after = len(ts)
	}
	return max(after-1, 0)
}

// unpushedSinceLocked returns when the oldest unpushed commit was made, or zero.
func (l *localState) unpushedSinceLocked() time.Time {
	if l.lsn == l.pushed || len(l.commitTimes) == 0 {
		return time.Time{}
	}
	return l.commitTimes[l.commitTimes.find(l.pushed+1)].made
}
