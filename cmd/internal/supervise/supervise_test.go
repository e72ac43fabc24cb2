package supervise

import (
	"context"
	"errors"
	"os/exec"
	"testing"
)

func TestRunReturnsTheProgramsExitCode(t *testing.T) {
	for script, want := range map[string]int{
		"true":          0,
		"exit 7":        7,
		"kill -KILL $$": 128 + 9,
		// The program signals its parent, and exits when the signal comes back to it.
		"trap 'exit 5' USR1; kill -USR1 $PPID; for i in $(seq 3000); do sleep 0.01; done": 5,
	} {
		got := 0
		var exit *ExitError
		if err := Run(t.Context(), exec.Command("sh", "-c", script)); errors.As(err, &exit) {
			got = exit.Code
		} else if err != nil {
			t.Fatal(err)
		}
		if got != want {
			t.Errorf("%q exits with %d, want %d", script, got, want)
		}
	}
}

func TestRunStartsNoProgramAfterAnInterruption(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	cmd := exec.Command("true")
	if err := Run(ctx, cmd); !errors.Is(err, context.Canceled) || cmd.Process != nil {
		t.Errorf("Run returns %v, and the process is %v", err, cmd.Process)
	}
}
