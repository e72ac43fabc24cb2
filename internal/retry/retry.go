// Package retry is the one loop for trying something again after a pause.
//
// The caller decides which errors are worth another attempt:
//
//	for range retry.Attempts(ctx, backoff) {
//		if err = send(ctx); !errors.Is(err, graft.ErrUnavailable) {
//			return err
//		}
//	}
//	return err // ctx has ended
package retry

import (
	"context"
	"iter"
	"math"
	"math/rand/v2"
	"time"
)

// Backoff sets the pauses between attempts.
type Backoff struct {
	// First is the pause after the first attempt.
	First time.Duration
	// Max is the longest pause, before jitter. If it is zero, every pause is First.
	Max time.Duration
	// Factor multiplies each pause to give the next. The default is 2.
	Factor float64
	// Jitter, from 0 to 1, is the share by which a pause is randomly shorter or
	// longer. It keeps clients that failed together from retrying together.
	Jitter float64
}

// An Attempt is one round of the loop.
type Attempt struct {
	// Pause is how long the loop will wait after this attempt. The loop's body
	// may change it, which has no effect on later pauses.
	Pause time.Duration

	backoff Backoff
	next    time.Duration // the next attempt's Pause, before jitter
}

// ResetBackoff makes the next attempt follow at once, and makes the pauses after
// it start again from First. A loop that never ends calls it after a success.
func (a *Attempt) ResetBackoff() {
	a.Pause = 0
	a.next = a.backoff.First
}

// Attempts yields attempts, with a pause after each, until ctx ends. The first
// attempt is made even if ctx has already ended, so that the caller always has
// a result.
func Attempts(ctx context.Context, backoff Backoff) iter.Seq[*Attempt] {
	return func(yield func(*Attempt) bool) {
		attempt := Attempt{backoff: backoff, next: backoff.First}
		for {
			attempt.Pause = backoff.addJitter(attempt.next)
			attempt.next = backoff.grow(attempt.next)
			if !yield(&attempt) || !Sleep(ctx, attempt.Pause) {
				return
			}
		}
	}
}

// Sleep waits for the duration, and reports whether ctx is still live after it.
// It returns as soon as ctx ends.
func Sleep(ctx context.Context, duration time.Duration) bool {
	if duration > 0 {
		timer := time.NewTimer(duration)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

func (b Backoff) grow(pause time.Duration) time.Duration {
	factor := b.Factor
	if factor == 0 {
		factor = 2
	}
	return min(time.Duration(float64(pause)*factor), max(b.Max, b.First))
}

// addJitter seeds its random number from the clock, so that a simulation with a
// fake clock gets the same pauses when it is replayed. The backoff libraries use
// a global source, which cannot be replayed.
func (b Backoff) addJitter(pause time.Duration) time.Duration {
	if b.Jitter == 0 {
		return pause
	}
	var source rand.PCG // used directly, because a rand.Rand would allocate
	source.Seed(uint64(time.Now().UnixNano()), 0)
	random := float64(source.Uint64()) / math.MaxUint64
	return time.Duration(float64(pause) * (1 - b.Jitter + 2*b.Jitter*random))
}
