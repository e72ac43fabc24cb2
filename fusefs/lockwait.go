//go:build linux

package fusefs

import "time"

// While a pull waits for open transactions, new ones wait too. One that never
// ends must not stall the others, so each wait is earned by a rest before it.
// Brief waits come often, and get a pull past busy readers soon after such a
// transaction has gone. Long waits double, and get it past slow readers.
// Together they take 1/briefRest + 1/longRest of the time, besides the first wait.
const (
	briefPatience = 30 * time.Millisecond
	leastPatience = 50 * time.Millisecond
	mostPatience  = time.Second

	// A rest is this many times its wait.
	briefRest = 80
	longRest  = 40

	// forgetAfter is how long after the last try a pull counts as a new one.
	forgetAfter = time.Minute
)

// patience paces the waits of a mount's pulls.
type patience struct {
	// usual is what recent pulls have needed.
	usual time.Duration

	// long is the next long wait. It is zero unless a pull is held back.
	long    time.Duration
	longAt  time.Time
	briefAt time.Time
	lastTry time.Time
	// holder is the process whose lock outlasted the last wait, or zero.
	holder int
}

// first is the wait of a pull that nothing is known to hold back.
func (p *patience) first() time.Duration { return min(max(p.usual, leastPatience), mostPatience) }

// allow returns how long a try may wait now, which is zero during a rest.
func (p *patience) allow(now time.Time) time.Duration {
	if now.Sub(p.lastTry) > forgetAfter {
		p.long = 0
	}
	p.lastTry = now
	switch {
	case p.long == 0:
		return p.first()
	case !now.Before(p.longAt):
		return p.long
	case !now.Before(p.briefAt):
		return briefPatience
	}
	return 0
}

// failed notes a wait that has run out now.
func (p *patience) failed(now time.Time, wait time.Duration) {
	p.briefAt = now.Add(briefRest * briefPatience)
	if wait >= p.long {
		p.long = min(2*wait, mostPatience)
		p.longAt = now.Add(longRest * p.long)
	}
}

// succeeded notes that the locks were got after that long.
func (p *patience) succeeded(spent time.Duration) {
	*p = patience{usual: max(spent*3/2, p.usual*7/8)}
}
