//go:build linux

package fusefs

import "time"

// While a pull waits for SQLite's locks, new transactions wait behind it. If an open
// transaction never ends, repeated attempts must not stall all the others. So after
// an attempt has timed out, the pull rests for a multiple of its next timeout.
//
// There are two series of attempts. Short ones come often, and get the pull past busy
// readers soon after the stuck transaction has ended. Long ones double each time, and
// get it past slow readers. Apart from the first attempt, programs are stalled for
// 1/shortRestFactor + 1/longRestFactor of the time.
const (
	shortLockTimeout = 30 * time.Millisecond
	minLockTimeout   = 50 * time.Millisecond
	maxLockTimeout   = time.Second

	shortRestFactor = 80
	longRestFactor  = 40

	// newPullAfter is how long after the last attempt a pull counts as a new one.
	newPullAfter = time.Minute
)

// A lockWaitPolicy decides how long each attempt of a pull may wait for SQLite's
// locks. It has no lock of its own: the switcher's mutex guards it.
type lockWaitPolicy struct {
	// typical is a little more than recent pulls have had to wait.
	typical time.Duration

	// longTimeout is that of the next long attempt. It is zero unless a pull is blocked.
	longTimeout time.Duration
	nextLong    time.Time
	nextShort   time.Time
	lastAttempt time.Time
	// holder is the process whose lock outlasted the last attempt, or zero.
	holder int
}

// initialTimeout is for a pull that nothing is known to block.
func (p *lockWaitPolicy) initialTimeout() time.Duration {
	return min(max(p.typical, minLockTimeout), maxLockTimeout)
}

// beginAttempt returns the timeout of an attempt that starts now, or zero during a rest.
func (p *lockWaitPolicy) beginAttempt(now time.Time) time.Duration {
	if now.Sub(p.lastAttempt) > newPullAfter {
		p.longTimeout = 0
	}
	p.lastAttempt = now
	switch {
	case p.longTimeout == 0:
		return p.initialTimeout()
	case !now.Before(p.nextLong):
		return p.longTimeout
	case !now.Before(p.nextShort):
		return shortLockTimeout
	}
	return 0
}

// timedOut records that an attempt has just used up its timeout.
func (p *lockWaitPolicy) timedOut(now time.Time, timeout time.Duration) {
	p.nextShort = now.Add(shortRestFactor * shortLockTimeout)
	if timeout >= p.longTimeout {
		p.longTimeout = min(2*timeout, maxLockTimeout)
		p.nextLong = now.Add(longRestFactor * p.longTimeout)
	}
}

// succeeded records that an attempt got the locks after waiting that long.
func (p *lockWaitPolicy) succeeded(waited time.Duration) {
	*p = lockWaitPolicy{typical: max(waited*3/2, p.typical*7/8)}
}
