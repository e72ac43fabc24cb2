//go:build linux

package fusefs

import (
	"testing"
	"testing/synctest"
	"time"

	"graft/fusefs/internal/tracker"
)

// These tests run on synctest's fake clock.

func TestWhichRequestsOfTheTrackerPostponeTheTick(t *testing.T) {
	for _, c := range []struct {
		name          string
		next          tracker.ScanTime
		hasStalePages bool
		wantTick      bool
	}{
		{"soon", tracker.ScanSoon, false, true},
		{"later", tracker.ScanLater, false, false},
		{"later, with stale pages", tracker.ScanLater, true, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			ticks := make(chan struct{}, 10)
			ticker := ticker{tick: func() { ticks <- struct{}{} }}
			defer ticker.stop()
			ticker.soon()
			for range 10 {
				time.Sleep(fastTick / 2)
				ticker.reschedule(c.next, c.hasStalePages)
			}
			if (len(ticks) > 0) != c.wantTick {
				t.Errorf("%s: %d ticks", c.name, len(ticks))
			}
		})
	}
}

func TestTickerBacksOffAndWakesUp(t *testing.T) {
	ticker := ticker{tick: func() {}}
	defer ticker.stop()
	expect := func(when string, want time.Duration) {
		t.Helper()
		if ticker.period != want {
			t.Errorf("%s: the period is %v, want %v", when, ticker.period, want)
		}
	}
	ticker.reschedule(tracker.ScanAsPlanned, false)
	expect("without a reason to scan", 0)
	for range 10 {
		ticker.backOff(0)
	}
	expect("after empty scans", slowTick)
	ticker.backOff(time.Second)
	expect("after a costly scan", 10*time.Second)
	ticker.schedule(idleTick)
	ticker.reschedule(tracker.ScanEventually, false)
	expect("once a journal appears", slowTick)
}
