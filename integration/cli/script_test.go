// Package cli_test tests the graft command as users see it: output, errors, exit
// codes, and when the daemon starts and exits. The scenarios are in testdata.
package cli_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	h "graft/integration/harness"
)

// TestScripts gives each script two clients of one remote. Commands use client a
// by default, and client b with --data-dir $B.
func TestScripts(t *testing.T) {
	bin := h.TempDir(t)
	h.Must(t, os.Symlink(h.Binary(t), filepath.Join(bin, "graft")))
	testscript.Run(t, testscript.Params{
		Dir:         "testdata",
		WorkdirRoot: h.TempDir(t),
		Setup: func(env *testscript.Env) error {
			for variable, name := range map[string]string{"GRAFT_DATA_DIR": "a", "B": "b"} {
				c := h.NewClient(t, nil)
				c.DataDir = filepath.Join(env.WorkDir, name)
				env.Setenv(variable, c.DataDir)
				env.Values[name] = c
			}
			env.Setenv("GRAFT_REMOTE", "file://"+env.WorkDir+"/remote")
			env.Setenv("PATH", bin+":"+os.Getenv("PATH"))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"graft": graft, "fails": fails, "await": await, "capture": capture, "daemon": daemon, "mounted": mounted,
		},
	})
}

// graft ARGS must succeed.
func graft(ts *testscript.TestScript, _ bool, args []string) { ts.Check(ts.Exec("graft", args...)) }

// fails CODE PATTERN ARGS runs graft, which must exit with that code and one
// line of error that matches.
func fails(ts *testscript.TestScript, _ bool, args []string) {
	var exit *exec.ExitError
	if err := ts.Exec("graft", args[2:]...); !errors.As(err, &exit) || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("want exit code %s, got %v", args[0], err)
	}
	if stderr := ts.ReadFile("stderr"); !regexp.MustCompile(`\Agraft: .*(` + args[1] + `).*\n\z`).MatchString(stderr) {
		ts.Fatalf("want one line that matches %q", args[1])
	}
}

func eventually(ts *testscript.TestScript, what string, holds func() bool) {
	for deadline := time.Now().Add(h.WaitTimeout); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("gave up waiting for %s", what)
		}
	}
}

// await PATTERN PROGRAM ARGS repeats a program until its stdout matches.
func await(ts *testscript.TestScript, _ bool, args []string) {
	eventually(ts, args[0], func() bool {
		return ts.Exec(args[1], args[2:]...) == nil && regexp.MustCompile(args[0]).MatchString(ts.ReadFile("stdout"))
	})
}

// capture VARIABLE sets a variable to the stdout of the last command.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile("stdout")))
}

// [!] mounted PATH checks the kernel's mount table.
func mounted(ts *testscript.TestScript, not bool, args []string) {
	if h.Mounted(ts.MkAbs(args[0])) == not {
		ts.Fatalf("mounted is %v", not)
	}
}

// daemon checks the daemon of client a:
//
//	daemon N      N daemons must be running now; sets $PID
//	daemon exits  waits until no daemon is running
//	daemon kill   sends SIGKILL, and waits likewise
//	daemon term   sends SIGTERM, and waits likewise
func daemon(ts *testscript.TestScript, _ bool, args []string) {
	c := ts.Value("a").(*h.Client)
	pids := c.DaemonPIDs()
	if n, err := strconv.Atoi(args[0]); err == nil {
		if len(pids) != n {
			ts.Fatalf("the daemons are %v", pids)
		}
		ts.Setenv("PID", strings.Trim(fmt.Sprint(pids), "[]"))
		return
	}
	if signal, ok := map[string]syscall.Signal{"kill": syscall.SIGKILL, "term": syscall.SIGTERM}[args[0]]; ok {
		ts.Check(syscall.Kill(pids[0], signal))
	}
	eventually(ts, "the daemon to exit", func() bool {
		// The daemon's lock is free only once its last thread has exited.
		return len(c.DaemonPIDs()) == 0 && exec.Command("flock", "-n", c.DataDir+"/daemon.lock", "true").Run() == nil
	})
}
