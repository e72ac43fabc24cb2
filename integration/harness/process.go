package harness

import (
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"
)

// A Process is a program that runs beside the test, and is killed at its end.
type Process struct {
	t     T
	cmd   *exec.Cmd
	stdin io.WriteCloser
	done  chan struct{}
	grew  chan struct{}

	mu     sync.Mutex // guards the fields below
	output strings.Builder
	read   int // how much of output Expect has consumed
}

// Start starts cmd, and gathers its stdout and stderr as one stream.
func Start(t T, cmd *exec.Cmd) *Process {
	t.Helper()
	sandboxOf(t)
	p := &Process{t: t, cmd: cmd, done: make(chan struct{}), grew: make(chan struct{}, 1)}
	var err error
	p.stdin, err = cmd.StdinPipe()
	Must(t, err)
	cmd.Stdout = (*processOutput)(p)
	cmd.Stderr = (*processOutput)(p)
	cmd.WaitDelay = time.Second
	Must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.done)
	}()
	t.Cleanup(p.Kill)
	return p
}

type processOutput Process

func (p *processOutput) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.grew <- struct{}{}:
	default:
	}
	return p.output.Write(b)
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns all that the process has printed so far.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// Send writes a line to the process.
func (p *Process) Send(line string) {
	p.t.Helper()
	if _, err := io.WriteString(p.stdin, line+"\n"); err != nil {
		p.t.Fatalf("%s: %v\n%s", p.cmd, err, tail(p.Output()))
	}
}

// Expect waits for the process to print marker, and returns what it printed
// between the previous marker and this one.
func (p *Process) Expect(marker string) string {
	p.t.Helper()
	timeout := time.After(Scale(2*WaitTimeout, time.Hour))
	for {
		exited := p.Exited()
		if before, ok := p.consume(marker); ok {
			return before
		}
		if exited {
			p.t.Fatalf("%s: %v before it printed %q:\n%s", p.cmd, p.cmd.ProcessState, marker, tail(p.Output()))
		}
		select {
		case <-p.grew:
		case <-p.done:
		case <-timeout:
			p.t.Fatalf("%s never printed %q:\n%s", p.cmd, marker, tail(p.Output()))
		}
	}
}

func (p *Process) consume(marker string) (string, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before, _, ok := strings.Cut(p.output.String()[p.read:], marker)
	if ok {
		p.read += len(before) + len(marker)
	}
	return before, ok
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.done
}

// Wait closes stdin, waits for the end, and returns the exit code (-1 after a signal).
func (p *Process) Wait() int {
	p.t.Helper()
	_ = p.stdin.Close()
	select {
	case <-p.done:
	case <-time.After(Scale(2*WaitTimeout, time.Hour)):
		p.t.Fatalf("%s does not end:\n%s", p.cmd, tail(p.Output()))
	}
	return p.cmd.ProcessState.ExitCode()
}

// Close is Wait for a process that must succeed.
func (p *Process) Close() {
	p.t.Helper()
	if code := p.Wait(); code != 0 {
		p.t.Fatalf("%s: exit %d\n%s", p.cmd, code, tail(p.Output()))
	}
}

func tail(text string) string {
	const most = 4000
	if len(text) > most {
		return "…" + text[len(text)-most:]
	}
	return text
}
