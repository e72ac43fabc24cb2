package transport

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"graft"
	"graft/internal/retry"
)

// The limits of one call of Retry.
const (
	maxFailures = 6 // attempts that fail, other than by a stall or ErrBusy
	maxStalls   = 2 // attempts that fail with ErrStalled
	// maxBusy is how long after the first ErrBusy the last attempt is made.
	maxBusy = time.Minute
)

var requestBackoff = retry.Backoff{First: 25 * time.Millisecond, Max: time.Second, Jitter: 0.5}

// ErrBusy marks a graft.ErrUnavailable whose cause is load, not an outage.
var ErrBusy = errors.New("busy")

// A retryAfterError is an ErrBusy whose peer said how long to wait.
type retryAfterError struct {
	error
	wait time.Duration
}

func (r retryAfterError) Unwrap() error { return r.error }

// CheckRetryAfter returns an ErrBusy if resp is a 429 or 5xx response with a valid
// Retry-After header, and nil for any other response. The error tells Retry how long to
// wait.
func CheckRetryAfter(peer string, resp *http.Response) error {
	wait, ok := parseRetryAfter(resp.Header)
	if !ok || resp.StatusCode < http.StatusInternalServerError && resp.StatusCode != http.StatusTooManyRequests {
		return nil
	}
	return retryAfterError{fmt.Errorf("%w: %w: %s answered %d %s, and asks to wait %s",
		graft.ErrUnavailable, ErrBusy, peer, resp.StatusCode, http.StatusText(resp.StatusCode), wait.Round(time.Second)), wait}
}

func parseRetryAfter(header http.Header) (wait time.Duration, ok bool) {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second, true
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	// The date is by the peer's clock, which may differ from ours.
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(until.Sub(now), 0), true
}

// Retry calls try, and calls it again while it fails with graft.ErrUnavailable. How
// long it goes on depends on the error:
//
//   - After ErrStalled it makes one more attempt.
//   - After ErrBusy it adds the pause that the peer asked for, and makes its last
//     attempt a minute after the first ErrBusy.
//   - After any other graft.ErrUnavailable it goes on for about a second.
func Retry(ctx context.Context, try func() error) error {
	var failures, stalls int
	var busyUntil time.Time
	var err error
	for attempt := range retry.Attempts(ctx, requestBackoff) {
		err = try()
		if !errors.Is(err, graft.ErrUnavailable) {
			return err
		}
		switch {
		case errors.Is(err, ErrBusy):
			if busyUntil.IsZero() {
				busyUntil = time.Now().Add(maxBusy)
			}
			asked, _ := errors.AsType[retryAfterError](err)
			attempt.Pause = min(attempt.Pause+min(asked.wait, maxBusy), time.Until(busyUntil))
		case errors.Is(err, ErrStalled):
			stalls++
		default:
			failures++
		}
		if failures == maxFailures || stalls == maxStalls || attempt.Pause <= 0 {
			return err
		}
	}
	return Interrupted(ctx, err)
}
