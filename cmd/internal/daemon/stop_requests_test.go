package daemon

import (
	"errors"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestExitWaitsUntilTheStopCommandHasItsAnswer(t *testing.T) {
	for commandTakes, wantWait := range map[time.Duration]time.Duration{time.Second: time.Second, time.Hour: hangUpTimeout} {
		synctest.Test(t, func(t *testing.T) {
			requests := newStopRequests()
			hungUp := requests.add()
			go func() {
				defer hungUp()
				if warnings, err := requests.awaitAnswer(); !slices.Equal(warnings, []string{"unpushed"}) || !errors.Is(err, os.ErrClosed) {
					t.Errorf("the command got %q, %v", warnings, err)
				}
				time.Sleep(commandTakes)
			}()
			synctest.Wait()
			start := time.Now()
			requests.answer([]string{"unpushed"}, os.ErrClosed)
			if got := time.Since(start); got != wantWait {
				t.Errorf("waited %v for a command that takes %v, want %v", got, commandTakes, wantWait)
			}
			time.Sleep(commandTakes)
		})
	}
}
