package transport

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/cenkalti/backoff/v5"

	"graft"
)

const (
	maxFailures = 6
	maxStalls   = 2
	maxBusy     = time.Minute
)

// ErrBusy marks a graft.ErrUnavailable whose cause is load, not an outage.
var ErrBusy = errors.New("busy")

// A retryAfterError is an ErrBusy whose peer said how long to wait.
type retryAfterError struct {
	error
	wait time.Duration
}

func (r retryAfterError) Unwrap() error { return r.error }

// AskedToWait returns the ErrBusy of a failed request whose answer has a
// Retry-After header, and nil for any other answer.
func AskedToWait(peer string, resp *http.Response) error {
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

// Retry calls try again while it fails with graft.ErrUnavailable: for about a
// second, or once more after a stall. It waits out ErrBusy, in the pauses that
// the peer asks for, and makes its last try a minute after the first ErrBusy.
func Retry(ctx context.Context, try func() error) error {
	pauses := backoff.ExponentialBackOff{
		InitialInterval:     25 * time.Millisecond,
		RandomizationFactor: 0.5,
		Multiplier:          2,
		MaxInterval:         time.Second,
	}
	var failures, stalls int
	var busyUntil time.Time
	for {
		err := try()
		if !errors.Is(err, graft.ErrUnavailable) {
			return err
		}
		pause := pauses.NextBackOff()
		switch {
		case errors.Is(err, ErrBusy):
			if busyUntil.IsZero() {
				busyUntil = time.Now().Add(maxBusy)
			}
			asked, _ := errors.AsType[retryAfterError](err)
			pause = min(pause+min(asked.wait, maxBusy), time.Until(busyUntil))
		case errors.Is(err, ErrStalled):
			stalls++
		default:
			failures++
		}
		if failures == maxFailures || stalls == maxStalls || pause <= 0 {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return Ended(ctx, err)
		}
	}
}
