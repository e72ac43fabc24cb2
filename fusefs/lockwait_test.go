//go:build linux

package fusefs

import (
	"testing"
	"time"
)

// A simulatedPull is attempted at fixed intervals on a fake clock.
type simulatedPull struct {
	lockWaitPolicy
	now     time.Time
	every   time.Duration
	stalled time.Duration
}

// try reports whether the pull got past transactions that need that long to end.
func (p *simulatedPull) try(need time.Duration) bool {
	p.now = p.now.Add(p.every)
	wait := p.beginAttempt(p.now)
	spent := min(wait, need)
	p.now = p.now.Add(spent)
	p.stalled += spent
	switch {
	case wait >= need:
		p.succeeded(spent)
	case wait > 0:
		p.timedOut(p.now, wait)
	}
	return wait >= need
}

// blockFor tries for that long behind a transaction that does not end.
func (p *simulatedPull) blockFor(d time.Duration) {
	for end := p.now.Add(d); p.now.Before(end); {
		p.try(time.Hour)
	}
}

// apply tries until the pull succeeds, and returns how long that took.
func (p *simulatedPull) apply(need time.Duration) time.Duration {
	began := p.now
	for p.now.Sub(began) < time.Hour {
		if p.try(need) {
			break
		}
	}
	return p.now.Sub(began)
}

func TestPullBehindAStuckTransactionStallsOthersLittle(t *testing.T) {
	for _, every := range []time.Duration{time.Millisecond, 20 * time.Millisecond, time.Second} {
		began := time.Unix(0, 0)
		p := simulatedPull{now: began, every: every}
		for p.now.Sub(began) < 10*time.Minute {
			p.try(time.Hour)
			if passed := p.now.Sub(began); p.stalled > max(passed*45/1000, minLockTimeout) {
				t.Fatalf("tried every %v: stalled for %v of %v", every, p.stalled, passed)
			}
		}
	}
}

func TestPullPassesBusyReadersSoonAfterAStuckTransactionEnds(t *testing.T) {
	for blocked := time.Second; blocked < 5*time.Minute; blocked += 7 * time.Second {
		p := simulatedPull{now: time.Unix(0, 0), every: time.Second}
		p.blockFor(blocked)
		if took := p.apply(20 * time.Millisecond); took > 4*time.Second {
			t.Errorf("after being blocked for %v, the pull took %v", blocked, took)
		}
	}
}

func TestSlowReadersDelayOnlyTheFirstPull(t *testing.T) {
	const need = 900 * time.Millisecond
	p := simulatedPull{now: time.Unix(0, 0), every: time.Second}
	if took := p.apply(need); took > 2*time.Minute {
		t.Fatalf("the first pull took %v", took)
	}
	if !p.try(need) {
		t.Error("the second pull did not wait as long as the first had to")
	}
	for range 30 {
		p.try(time.Millisecond)
	}
	if wait := p.beginAttempt(p.now); wait != minLockTimeout {
		t.Errorf("long after the slow readers, a pull waits %v", wait)
	}
}

func TestLaterPullStartsWithTheInitialTimeout(t *testing.T) {
	p := simulatedPull{now: time.Unix(0, 0), every: time.Second}
	p.blockFor(5 * time.Minute)
	if wait := p.beginAttempt(p.now.Add(time.Hour)); wait != minLockTimeout {
		t.Errorf("it waits %v", wait)
	}
}
