package operations_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

// app shuts down gracefully at a signal. It writes once more after a delay, like a
// server that finishes its open requests.
const app = `
	trap 'sleep 0.5; echo "$1" >>"$GRAFT_FILE" && exit 0; exit 7' "$1"
	(true &)
	echo started >"$GRAFT_FILE"
	echo ready
	while :; do read -r -t 0.05 line; done`

// descendants returns the processes below pid, parents first.
func descendants(pid int) (pids []int) {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		text, _ := os.ReadFile(list)
		for word := range strings.FieldsSeq(string(text)) {
			child, _ := strconv.Atoi(word)
			pids = append(append(pids, child), descendants(child)...)
		}
	}
	return pids
}

func TestFirstProcessWithATerminal(t *testing.T) {
	t.Parallel()
	first := h.NewClient(t, h.DirRemote(t)).Command("mount", "--create", "v", h.TempDir(t), "--", "bash", "-c", `"$APP"`, "app", "INT")
	terminal := exec.Command("script", "-qec", "exec unshare --mount --pid --fork --mount-proc --kill-child setsid -c "+strings.Join(first.Args, " "), "/dev/null")
	terminal.Env = slices.Concat(first.Env, []string{"APP=" + app, "SHELL=/bin/sh"})
	container := h.Start(t, terminal)
	container.Expect("ready")
	container.Send("\x1a") // Ctrl-Z
	container.Expect("^Z")
	h.Must(t, syscall.Kill(descendants(container.PID())[1], syscall.SIGINT))
	container.Close()
}

func TestFirstProcessOfAContainer(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name   string
		signal syscall.Signal
		toAll  bool
	}{
		{"QUIT", syscall.SIGQUIT, false},
		{"USR1", syscall.SIGUSR1, false},
		{"WINCH", syscall.SIGWINCH, false},
		{"37", 37, false}, // SIGRTMIN+3, which stops systemd
		{"TERM", syscall.SIGTERM, true},
		{"QUIT", syscall.SIGQUIT, true},
	} {
		t.Run(fmt.Sprint(tc.name, " to all: ", tc.toAll), func(t *testing.T) {
			t.Parallel()
			remote := h.DirRemote(t)
			first := h.NewClient(t, remote).Command("mount", "--create", "--sync", "off", "v", h.TempDir(t), "--", "bash", "-c", app, "app", tc.name)
			container := h.Start(t, unshared(first, "true", "--pid", "--fork", "--mount-proc", "--kill-child"))
			container.Expect("ready\n")

			var pids []int
			h.Eventually(t, func() error {
				pids = descendants(container.PID())
				for _, pid := range pids {
					if status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)); strings.Contains(string(status), "State:\tZ") {
						return fmt.Errorf("process %d stays a zombie", pid)
					}
				}
				return nil
			})
			if !tc.toAll {
				pids = pids[:1]
			}
			for _, pid := range pids {
				_ = syscall.Kill(pid, tc.signal) // an orphan may have ended
			}
			container.Close()
			if got := string(h.ReadFile(t, remote.Mount(t, "v"))); !strings.HasPrefix(got, "started\n"+tc.name+"\n") {
				t.Errorf("the remote has %q; the container said:\n%s", got, container.Output())
			}
		})
	}
}
