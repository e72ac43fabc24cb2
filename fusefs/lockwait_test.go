//go:build linux

package fusefs

import (
	"testing"
	"time"
)

// A pacedPull is tried at intervals on a clock of its own.
type pacedPull struct {
	patience
	now     time.Time
	every   time.Duration
	stalled time.Duration
}

// try reports whether the pull got past transactions that need that long to end.
func (p *pacedPull) try(need time.Duration) bool {
	p.now = p.now.Add(p.every)
	wait := p.allow(p.now)
	spent := min(wait, need)
	p.now = p.now.Add(spent)
	p.stalled += spent
	switch {
	case wait >= need:
		p.succeeded(spent)
	case wait > 0:
		p.failed(p.now, wait)
	}
	return wait >= need
}

func (p *pacedPull) leakFor(d time.Duration) {
	for end := p.now.Add(d); p.now.Before(end); {
		p.try(time.Hour)
	}
}

// apply returns how long the pull took.
func (p *pacedPull) apply(need time.Duration) time.Duration {
	began := p.now
	for p.now.Sub(began) < time.Hour {
		if p.try(need) {
			break
		}
	}
	return p.now.Sub(began)
}

func TestALeakStallsOthersLittleAtAnyPoint(t *testing.T) {
	for _, every := range []time.Duration{time.Millisecond, 20 * time.Millisecond, time.Second} {
		began := time.Unix(0, 0)
		p := pacedPull{now: began, every: every}
		for p.now.Sub(began) < 10*time.Minute {
			p.try(time.Hour)
			if passed := p.now.Sub(began); p.stalled > max(passed*45/1000, leastPatience) {
				t.Fatalf("tried every %v: stalled for %v of %v", every, p.stalled, passed)
			}
		}
	}
}

func TestAPullPassesBusyReadersSoonAfterALeak(t *testing.T) {
	for leak := time.Second; leak < 5*time.Minute; leak += 7 * time.Second {
		p := pacedPull{now: time.Unix(0, 0), every: time.Second}
		p.leakFor(leak)
		if took := p.apply(20 * time.Millisecond); took > 4*time.Second {
			t.Errorf("after a leak of %v, the pull took %v", leak, took)
		}
	}
}

func TestSlowReadersDelayOnlyTheFirstPull(t *testing.T) {
	const need = 900 * time.Millisecond
	p := pacedPull{now: time.Unix(0, 0), every: time.Second}
	if took := p.apply(need); took > 2*time.Minute {
		t.Fatalf("the first pull took %v", took)
	}
	if !p.try(need) {
		t.Error("the second pull did not wait as long as the first had to")
	}
	for range 30 {
		p.try(time.Millisecond)
	}
	if wait := p.allow(p.now); wait != leastPatience {
		t.Errorf("long after the slow readers, a pull waits %v", wait)
	}
}

func TestALaterPullStartsAfresh(t *testing.T) {
	p := pacedPull{now: time.Unix(0, 0), every: time.Second}
	p.leakFor(5 * time.Minute)
	if wait := p.allow(p.now.Add(time.Hour)); wait != leastPatience {
		t.Errorf("it waits %v", wait)
	}
}
