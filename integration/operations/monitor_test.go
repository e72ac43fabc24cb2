package operations_test

import (
	"io"
	"net/http"
	"testing"
	"time"

	h "graft/integration/harness"
)

func TestCheckAndHealthAgree(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	addr := h.FreeAddr(t)
	c := h.NewClient(t, remote)
	h.Start(t, c.Command("daemon", "--metrics-listen", addr)).Expect("msg=started")
	get := func(path string) (int, string) {
		res, err := http.Get("http://" + addr + path)
		h.Must(t, err)
		defer res.Body.Close()
		body, err := io.ReadAll(res.Body)
		h.Must(t, err)
		return res.StatusCode, string(body)
	}
	want := func(maxLag, reason string) {
		t.Helper()
		check := c.Run("status", "--check", "--max-lag", maxLag)
		code, body := get("/healthz?max-lag=" + maxLag)
		if healthy := reason == ""; healthy != (check.Code == 0) || healthy != (code == http.StatusOK) {
			t.Fatalf("want %q, but /healthz gives %d %s after %v", reason, code, body, check)
		}
		h.Mentions(t, check.Stderr, reason)
		h.Mentions(t, body, reason)
		c.OK("status")
	}

	m := c.NewMount(remote, "v", h.TempDir(t), "--create", "--push-interval", "1h")
	h.WriteFile(t, m.File, []byte("pushed at once"))
	m.AwaitState("synced")
	want("0s", "")
	h.WriteFile(t, m.File, []byte("waits"))
	want("1h", "")
	want("0s", "oldest unpushed commit")
	_, metrics := get("/metrics")
	h.Mentions(t, metrics, `graft_volume_unpushed_seconds{name="v"`)
	c.OK("daemon", "push")
	want("0s", "")

	remote.Stop()
	m.AwaitState("offline")
	want("1h", "v: offline")
	remote.Restart()
	m.AwaitState("synced")
	h.SQL(t, m.SideFile("stray.db"), "create table t(a)")
	want("1h", "stray.db")
	h.Exec(t, "rm", m.SideFile("stray.db"))

	m.Do("unmount")
	want("0s", "")
	h.Mentions(t, m.Fails(1, "status", "--check"), "not mounted")
	c.MountAt("v", m.Path, "--sync", "off")
	want("1h", "--sync off")
	code, _ := get("/healthz?max-lag=1M")
	h.Equal(t, "status code", code, http.StatusBadRequest)
}

func TestAgeOfUnpushedCommitsOutlastsTheDaemon(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t), "--sync", "off")
	h.WriteFile(t, m.File, []byte("oldest"))
	first := time.Now()
	time.Sleep(1500 * time.Millisecond)
	for _, how := range []string{"stop", "kill"} {
		h.WriteFile(t, m.File, []byte(how))
		m.End(how)
		m.MountAgain()
		least := time.Since(first).Seconds()
		if age := m.Status().UnpushedSeconds; age < least {
			t.Errorf("after a %s, a commit of %.3f s ago is %.3f s old", how, least, age)
		}
	}
	m.Push()
	h.Equal(t, "age after a push", m.Status().UnpushedSeconds, 0)
	second := time.Now()
	h.WriteFile(t, m.File, []byte("newest"))
	age := m.Status().UnpushedSeconds
	if most := time.Since(second).Seconds(); age == 0 || age > most {
		t.Errorf("a commit of at most %.3f s ago is %.3f s old", most, age)
	}
}
