package harness

import (
	"context"
	"time"

	"graft/internal/retry"
)

// WaitTimeout is how long a test waits for something that should happen at once. It is
// far longer than any real delay, so that tests do not fail on a busy machine.
const WaitTimeout = 60 * time.Second

// Must ends the test on an error.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until check returns nil, and ends the test with its last
// error if that takes longer than [WaitTimeout].
func Eventually(t T, check func() error) {
	t.Helper()
	Must(t, poll(check))
}

func poll(check func() error) (err error) {
	deadline := time.Now().Add(WaitTimeout)
	for range retry.Attempts(context.Background(), retry.Backoff{First: 2 * time.Millisecond, Max: 200 * time.Millisecond}) {
		err = check()
		if err == nil || time.Now().After(deadline) {
			break
		}
	}
	return err
}
