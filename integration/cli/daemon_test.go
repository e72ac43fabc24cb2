package cli_test

import (
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	h "graft/integration/harness"
)

func TestLongDataDirectory(t *testing.T) {
	t.Parallel()
	c := h.NewClient(t, nil)
	c.DataDir = filepath.Join(c.DataDir, strings.Repeat("long %name? ", 20), strings.Repeat("x", 200))
	file := c.Mount("v", "--create")
	h.WriteFile(t, file, []byte("kept"))
	c.OK("push", "v")
	h.Equal(t, "pid", c.Status("v").DaemonPID, c.DaemonPID())
	c.StopDaemon()
	h.Equal(t, "export", c.OK("export", "v", "-"), "kept")
}

func TestOnlyItsOwnerControlsDaemon(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.Exec(t, "chmod", "777", m.Client.DataDir)
	otherUser := m.Client.Command("daemon", "stop")
	otherUser.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	h.Mentions(t, h.Run(t, otherUser).Stderr, "belongs to user 0")
	h.Equal(t, "mode", h.Exec(t, "stat", "-c", "%a", m.Client.DataDir+"/daemon.sock"), "600")
	h.Equal(t, "mounted", h.Mounted(m.Path), true)
}

func TestForegroundDaemonServesMetrics(t *testing.T) {
	t.Parallel()
	writer := h.NewMount(t, h.DirRemote(t))
	h.WriteFile(t, writer.File, h.Random(1, 3*h.Page))
	writer.Push()

	c := h.NewClient(t, writer.Remote)
	addr := h.FreeAddr(t)
	daemon := h.Start(t, c.Command("daemon", "--metrics-listen", addr))
	daemon.Expect("msg=started")
	file := c.Mount("v", "--sync", "off")
	h.ReadFile(t, file)
	h.WriteAt(t, file, 0, h.Random(2, h.Page))
	get := func(path string) string {
		res, err := http.Get("http://" + addr + path)
		h.Must(t, err)
		defer res.Body.Close()
		body, err := io.ReadAll(res.Body)
		h.Must(t, err)
		return string(body)
	}
	metrics := get("/metrics")
	for _, want := range []string{
		`graft_mounts 1`, `graft_volume_state{name="v",state="ahead".*} 1`, `graft_volume_unpushed_bytes{.*} 4096`,
		`graft_volume_lag_commits{.*} 0`, `graft_volume_cache_misses_total{.*} [1-3]`, `graft_volume_cache_hits_total{.*} \d+`,
		`graft_remote_requests_total{call="Lookup"} 1`, `graft_remote_request_seconds_count{call="PullGraft"} 1`,
		`graft_store_requests_total{op="get",outcome="ok"} \d+`,
	} {
		if !regexp.MustCompile(`(?m)^` + want + `$`).MatchString(metrics) {
			t.Errorf("no metric matches %s", want)
		}
	}
	// The mount made two calls, and the read a third.
	h.Equal(t, "kinds of call", strings.Count(metrics, "graft_remote_requests_total{"), 3)
	c.Fails(1, "mount", "nope", h.TempDir(t))
	h.Mentions(t, get("/metrics"), `graft_remote_errors_total{call="Lookup",kind="not_found"} 1`)
	h.Mentions(t, get("/debug/pprof/heap?debug=1"), "heap profile")

	c.OK("unmount", "v")
	h.Equal(t, "pid", c.Status("v").DaemonPID, daemon.PID())
	daemon.Signal(syscall.SIGHUP) // as when its terminal closes
	h.Equal(t, "exit code", daemon.Wait(), 0)
}

func TestCacheSizeReachesRunningDaemon(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.WriteNoise(t, m.File, 1, 40*h.MiB)
	m.Push()
	h.Equal(t, "cached", m.Status().CachedBytes, 40*h.MiB)
	m.Client.OK("list", "--cache-size", "1MiB")
	m.Client.Await("v", "evicted", func(s h.Status) bool { return s.CachedBytes < 20*h.MiB })
}

func TestProgressShowsOnTerminalOnly(t *testing.T) {
	t.Parallel()
	c := h.NewClient(t, h.DirRemote(t))
	file := filepath.Join(h.TempDir(t), "file")
	h.WriteNoise(t, file, 1, 9*h.MiB)
	if r := c.Run("import", "--create", "v", file); r.Code != 0 || strings.ContainsAny(r.Stderr, "\x1b\r") {
		t.Errorf("in a pipe: %v", r)
	}
	// The import's input stays open until the test sends a line, so the bar stays on the screen.
	terminal := exec.Command("script", "-qec", fmt.Sprintf("stty rows 24 cols 80; (cat %s; read _) | %s import v -", file, h.Binary(t)), "/dev/null")
	c.Env = append(c.Env, "TERM=xterm")
	terminal.Env = c.Command().Env
	p := h.Start(t, terminal)
	p.Expect("importing")
	p.Expect("8.0 MiB")
	p.Send("")
	p.Expect("imported 9.0 MiB")
	p.Close()
}
