package harness

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// A Result is what a finished command printed, and its exit code (-1 after a signal).
type Result struct {
	Command        string
	Stdout, Stderr string
	Code           int
}

func (r Result) String() string {
	return fmt.Sprintf("%s: exit %d\nstdout: %.2000s\nstderr: %.4000s", r.Command, r.Code, r.Stdout, r.Stderr)
}

// Run runs cmd to its end. It may be called from any goroutine.
func Run(t T, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	if cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	cmd.Stderr = &stderr
	cmd.WaitDelay = 5 * time.Second
	err := cmd.Start()
	if err == nil {
		limit, cancel := context.WithTimeout(context.Background(), Scale(5*time.Minute, time.Hour))
		stop := context.AfterFunc(limit, func() { _ = cmd.Process.Kill() })
		err = cmd.Wait()
		stop()
		cancel()
	}
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited {
		t.Errorf("%s: %v", cmd, err)
	}
	return Result{cmd.String(), stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Output runs cmd, which must succeed, and returns its trimmed stdout.
func Output(t T, cmd *exec.Cmd) string {
	t.Helper()
	r := Run(t, cmd)
	if r.Code != 0 {
		t.Fatal(r)
	}
	return strings.TrimSpace(r.Stdout)
}

// Exec runs a program, which must succeed, and returns its trimmed stdout.
func Exec(t T, program string, args ...string) string {
	t.Helper()
	return Output(t, exec.Command(program, args...))
}

// Sh runs a shell script, which must succeed, with args as $1, $2 and so on.
func Sh(t T, script string, args ...string) string {
	t.Helper()
	return Exec(t, "bash", append([]string{"-euo", "pipefail", "-c", script, "script"}, args...)...)
}

// Mentions fails the test unless text contains each of the words. It ignores case and line breaks.
func Mentions(t T, text string, words ...string) {
	t.Helper()
	unwrapped := strings.ToLower(strings.Join(strings.Fields(text), " "))
	for _, word := range words {
		if !strings.Contains(unwrapped, strings.ToLower(word)) {
			t.Errorf("no mention of %q in: %s", word, text)
		}
	}
}

// Equal ends the test unless got is want.
func Equal[V comparable](t T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
