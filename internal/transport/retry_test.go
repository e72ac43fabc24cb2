package transport

import (
	"errors"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"graft"
)

func TestRetryAfterIsWaitedOutWithinAMinute(t *testing.T) {
	// The clock of a synctest starts at midnight, 1 January 2000.
	for _, c := range []struct {
		retryAfter, date string
		wait             time.Duration
	}{
		{"0", "", 0},
		{"7", "", 7 * time.Second},
		{"Sat, 01 Jan 2000 00:00:40 GMT", "", 40 * time.Second},
		{"Sat, 01 Jan 2000 09:00:20 GMT", "Sat, 01 Jan 2000 09:00:00 GMT", 20 * time.Second},
		{"Fri, 31 Dec 1999 00:00:00 GMT", "", 0},
		{"3600", "", maxBusy},
		{"99999999999999999999", "", maxBusy},
		{"Fri, 31 Dec 9999 00:00:00 GMT", "", maxBusy},
	} {
		synctest.Test(t, func(t *testing.T) {
			answer := &http.Response{StatusCode: http.StatusServiceUnavailable, Header: http.Header{"Retry-After": {c.retryAfter}, "Date": {c.date}}}
			start := time.Now()
			var tries []time.Duration
			err := Retry(t.Context(), func() error {
				tries = append(tries, time.Since(start))
				return CheckRetryAfter("peer", answer)
			})
			if !errors.Is(err, ErrBusy) || tries[1] < c.wait || tries[1] > c.wait+time.Second || time.Since(start) != maxBusy {
				t.Errorf("%+v: tries at %v, then %v", c, tries, err)
			}
		})
	}
}

func TestRetryAfterCountsOnlyOnATemporaryFailure(t *testing.T) {
	for status, value := range map[int]string{200: "1", 301: "1", 403: "1", 429: "", 500: "-1", 503: "soon"} {
		if err := CheckRetryAfter("peer", &http.Response{StatusCode: status, Header: http.Header{"Retry-After": {value}}}); err != nil {
			t.Errorf("%d with %q: %v", status, value, err)
		}
	}
}

// A server whose own store is busy retries for a minute before it reports ErrBusy to
// its client, so a single attempt can take that long.
func TestSlowBusyAnswersCountTowardsTheMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tries := 0
		_ = Retry(t.Context(), func() error {
			tries++
			time.Sleep(maxBusy)
			return fmt.Errorf("%w: %w", graft.ErrUnavailable, ErrBusy)
		})
		if tries != 2 {
			t.Errorf("%d tries", tries)
		}
	})
}
