package replica

import (
	"slices"
	"time"
)

const (
	ageStep  = 100 * time.Millisecond
	mostAges = 1024
)

// ages has the times of some of the unpushed commits, in order. A commit counts
// as made with the last of them that is not after it, so no age is told too low.
type ages []age

type age struct {
	lsn  LSN
	made time.Time
}

// add notes a commit that is made now. Those up to pushed are forgotten.
func (as ages) add(lsn, pushed LSN) ages {
	now := time.Now()
	if lsn == pushed+1 {
		return append(as[:0], age{lsn, now})
	}
	if n := len(as); n > 0 && now.Sub(as[n-1].made) < ageStep {
		return as
	}
	if as = as[as.find(pushed+1):]; len(as) >= mostAges {
		for i := range len(as) / 2 {
			as[i] = as[2*i]
		}
		as = as[:len(as)/2]
	}
	return append(as, age{lsn, now})
}

func (as ages) find(lsn LSN) int {
	after := slices.IndexFunc(as, func(a age) bool { return a.lsn > lsn })
	if after < 0 {
		after = len(as)
	}
	return max(after-1, 0)
}

// unpushedSinceLocked returns when the oldest unpushed commit was made, or zero.
func (v *Volume) unpushedSinceLocked() time.Time {
	if v.lsn == v.pushed || len(v.ages) == 0 {
		return time.Time{}
	}
	return v.ages[v.ages.find(v.pushed+1)].made
}
