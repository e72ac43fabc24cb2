package twin

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// A process runs testdata/connection.c, which describes its requests and replies.
type process struct {
	*h.Process
	t *testing.T
}

// A breakpoint is the step of a command's I/O at which a process pauses. The zero
// value means no pause.
type breakpoint struct {
	step             int
	commitPointsOnly bool
}

type reply struct {
	status string
	trace  string
	waited bool
	open   bool
	text   string
}

func (r reply) ok() bool       { return r.status == "ok" }
func (r reply) paused() bool   { return r.status == "paused" }
func (r reply) wrote() bool    { return r.trace != "0" }
func (r reply) String() string { return strings.TrimSpace(r.status + " " + r.text) }

// walCheckpointBlocked reads the first column of the answer to pragma wal_checkpoint.
func (r reply) walCheckpointBlocked() bool { return strings.HasPrefix(r.text, "1|") }

// startProcess opens a database. The argument syncs is "sync" or "nosync".
func startProcess(t *testing.T, file, syncs string) process {
	t.Helper()
	program := h.BuildC(t, "integration/twin/testdata/connection.c", "-lsqlite3")
	p := process{h.Start(t, exec.Command(program, file, syncs)), t}
	p.reply()
	return p
}

func (p process) request(command string, waitForLocks bool, at breakpoint) reply {
	p.t.Helper()
	wait := 0
	if waitForLocks {
		wait = 1
	}
	counted := "all"
	if at.commitPointsOnly {
		counted = "commit"
	}
	p.Send(fmt.Sprintf("%d %d %s %s", wait, at.step, counted, command))
	return p.reply()
}

func (p process) reply() reply {
	p.t.Helper()
	line := p.Expect("\n")
	fields := strings.SplitN(line, " ", 5)
	if len(fields) != 5 {
		p.t.Fatalf("no reply: %q", line)
	}
	return reply{fields[0], fields[1], fields[2] == "1", fields[3] == "1", fields[4]}
}

// try runs a command that waits for no lock.
func (p process) try(command string) reply {
	p.t.Helper()
	return p.request(command, false, breakpoint{})
}

// must runs a command that must succeed, and returns its text.
func (p process) must(command string) string {
	p.t.Helper()
	r := p.request(command, true, breakpoint{})
	if !r.ok() {
		p.t.Fatalf("%s: %v", command, r)
	}
	return r.text
}

// resume lets a paused process continue its command.
func (p process) resume() reply {
	p.t.Helper()
	p.Send("go")
	return p.reply()
}

// runAndClose runs commands on a new connection, and returns the database's state after them.
func runAndClose(t *testing.T, file, syncs string, commands ...string) string {
	t.Helper()
	p := startProcess(t, file, syncs)
	for _, command := range commands {
		p.must(command)
	}
	state := p.must(".state")
	p.must(".close")
	p.Close()
	return state
}
