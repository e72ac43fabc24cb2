package harness

import (
	"time"
)

// Patience is how long a test waits for what should come at once. It is far
// above any real delay, so that a loaded machine fails no test.
const Patience = 60 * time.Second

// Must ends the test on an error.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until check returns nil, and ends the test with its last
// error if that takes longer than [Patience].
func Eventually(t T, check func() error) {
	t.Helper()
	Must(t, poll(check))
}

func poll(check func() error) error {
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}
