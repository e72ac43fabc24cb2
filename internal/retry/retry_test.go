package retry

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// pauses runs count+1 attempts on a fake clock, and returns the time between them.
func pauses(t *testing.T, backoff Backoff, count int, body func(number int, a *Attempt)) (got []time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		var times []time.Time
		for attempt := range Attempts(t.Context(), backoff) {
			times = append(times, time.Now())
			if len(times) > count {
				break
			}
			if body != nil {
				body(len(times), attempt)
			}
		}
		for i := range count {
			got = append(got, times[i+1].Sub(times[i]))
		}
	})
	return got
}

func TestPauses(t *testing.T) {
	onSecond := func(change func(*Attempt)) func(int, *Attempt) {
		return func(number int, a *Attempt) {
			if number == 2 {
				change(a)
			}
		}
	}
	for name, c := range map[string]struct {
		backoff Backoff
		body    func(int, *Attempt)
		want    []time.Duration
	}{
		"constant":      {Backoff{First: 5}, nil, []time.Duration{5, 5, 5}},
		"doubled":       {Backoff{First: 10, Max: 50}, nil, []time.Duration{10, 20, 40, 50, 50}},
		"other factor":  {Backoff{First: 10, Max: 100, Factor: 3}, nil, []time.Duration{10, 30, 90, 100}},
		"one pause set": {Backoff{First: 10, Max: 50}, onSecond(func(a *Attempt) { a.Pause = 99 }), []time.Duration{10, 99, 40}},
		"reset":         {Backoff{First: 10, Max: 50}, onSecond((*Attempt).ResetBackoff), []time.Duration{10, 0, 10, 20}},
	} {
		if got := pauses(t, c.backoff, len(c.want), c.body); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestJitterIsBoundedAndReplays(t *testing.T) {
	backoff := Backoff{First: time.Second, Jitter: 0.5}
	got := pauses(t, backoff, 200, nil)
	shortest := slices.Min(got).Seconds()
	longest := slices.Max(got).Seconds()
	if shortest < 0.5 || shortest > 0.6 || longest < 1.4 || longest > 1.5 {
		t.Errorf("the pauses span %v to %v s, want about 0.5 to 1.5", shortest, longest)
	}
	if !slices.Equal(got, pauses(t, backoff, 200, nil)) {
		t.Error("the same clock gave other pauses")
	}
}

func TestTheLoopEndsWithItsContext(t *testing.T) {
	for timeout, want := range map[time.Duration]int{0: 1, 2500 * time.Millisecond: 3} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), timeout)
			defer cancel()
			start := time.Now()
			attempts := 0
			for range Attempts(ctx, Backoff{First: time.Second}) {
				attempts++
			}
			if attempts != want || time.Since(start) != timeout {
				t.Errorf("%d attempts in %v, want %d in %v", attempts, time.Since(start), want, timeout)
			}
		})
	}
}
