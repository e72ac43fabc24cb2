package parallel

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestForEachKeepsToItsLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := ForEach(t.Context(), 9, 3, func(context.Context, int) error {
			time.Sleep(time.Second)
			return nil
		})
		if took := time.Since(began); err != nil || took != 3*time.Second {
			t.Errorf("nine calls, three at a time, took %v on a fake clock: %v", took, err)
		}
	})
}

// Calls that were skipped must not look as if they had succeeded.
func TestForEachFailsWhenItsContextEnds(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := ForEach(ctx, 100, 1, func(context.Context, int) error {
		cancel()
		return nil
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAllReturnsTheErrorOfTheEarliestStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := errors.New("slow")
		err := All(
			func() error { return nil },
			func() error { time.Sleep(time.Second); return slow },
			func() error { return errors.New("fast") },
		)
		if !errors.Is(err, slow) {
			t.Errorf("got %v", err)
		}
	})
}
