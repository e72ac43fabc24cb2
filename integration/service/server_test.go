package service

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func get(t *testing.T, server *h.Server, path string) string {
	t.Helper()
	resp, err := http.Get("http://" + server.Addr + path)
	h.Must(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	h.Must(t, err)
	h.Equal(t, "the status of "+path, resp.StatusCode, http.StatusOK)
	return string(body)
}

func importBytes(t *testing.T, client *h.Client, volume string, content []byte) {
	t.Helper()
	path := filepath.Join(h.TempDir(t), "file")
	h.Must(t, os.WriteFile(path, content, 0o600))
	client.OK("import", volume, path, "--create")
}

func wantExport(t *testing.T, client *h.Client, volume string, content []byte) {
	t.Helper()
	path := filepath.Join(h.TempDir(t), "file")
	client.OK("export", volume, path)
	h.WantFile(t, path, content)
}

func bytesIn(dir string) (sum int64) {
	for _, info := range h.Files(dir) {
		sum += info.Size()
	}
	return sum
}

func TestServerHealthMetricsAndShutdown(t *testing.T) {
	t.Parallel()
	server := h.StartServer(t, h.DirRemote(t))
	m := h.NewMount(t, server.Remote())
	h.WriteAt(t, m.File, 0, h.Random(1, 2*h.Page))
	m.Push()
	wantExport(t, h.NewClient(t, m.Remote), m.Volume, h.Random(1, 2*h.Page))
	h.Equal(t, "health", get(t, server, "/healthz"), "ok\n")
	h.Mentions(t, get(t, server, "/metrics"), `graft_server_calls_total{call="WritePages",outcome="ok"} 1`, "graft_server_pages_written_total 2",
		`graft_server_call_seconds_count{call="Commit"}`, `graft_store_requests_total{op="put",outcome="ok"}`, "graft_store_request_seconds_bucket",
		"graft_server_cache_hits_total 1", "graft_server_cache_misses_total 0")

	server.Stop()
	var messages []string
	for line := range strings.Lines(server.Log()) {
		var entry struct{ Msg, Call string }
		h.Must(t, json.Unmarshal([]byte(line), &entry))
		messages = append(messages, entry.Msg+entry.Call)
	}
	h.Mentions(t, strings.Join(messages, " "), "listening", "callCreate", "stopping")
	if strings.Contains(server.Log(), "cutting off") {
		t.Error("a waiting follower held the stop up")
	}
}

func TestAServerRefusesUnsafeAndWrongFlags(t *testing.T) {
	t.Parallel()
	client := h.NewClient(t, nil)
	store := h.DirRemote(t).URL
	for _, c := range []struct {
		code  int
		flags []string
		words string
	}{
		{2, []string{"--listen", "0.0.0.0:0"}, "--no-auth"},
		{2, []string{"--listen", ":0"}, "--key-file"},
		{1, []string{"--key-file", ""}, "key file"},
		{2, []string{"--tls-cert", "cert"}, "--tls-key"},
		{2, []string{"--role", "router"}, "pagestore"},
		{2, []string{"--grace", "1h"}, "--keep"},
		{1, []string{"--store", "http://127.0.0.1:1"}, "s3://"},
	} {
		wantOneLineWith(t, client.Fails(c.code, append([]string{"server", "--store", store, "--listen", "127.0.0.1:0"}, c.flags...)...), c.words)
	}
}

func TestKeepBoundsTheStoreInTheBackground(t *testing.T) {
	t.Parallel()
	store := h.DirRemote(t)
	direct := h.NewClient(t, store)
	var content []byte
	for i := range 5 {
		content = h.Random(uint64(i), h.MiB)
		importBytes(t, direct, "v", content)
	}
	young := h.StartServer(t, store, "--keep", "1h", "--grace", "0s")
	h.Eventually(t, func() error {
		if !strings.Contains(young.Log(), `"collected"`) {
			return fmt.Errorf("no collection in %s", young.Log())
		}
		return nil
	})
	young.Stop()
	h.Equal(t, "commits within the age", len(direct.Log("v")), 5)

	client := h.NewClient(t, h.StartServer(t, store, "--keep", "1s", "--grace", "0s").Remote())
	h.Eventually(t, func() error {
		if size := bytesIn(store.Objects); size > h.MiB*13/10 {
			return fmt.Errorf("the store has %d bytes for 1 MiB", size)
		}
		return nil
	})
	wantExport(t, client, "v", content)
	wantOneLineWith(t, client.Fails(1, "export", "v", "-", "--at", "1"), "oldest", "5")
}

func TestTheCacheKeepsToItsSizeAndToWhatIsInUse(t *testing.T) {
	t.Parallel()
	const limit, size = 8 * h.MiB, 2 * h.MiB
	store, proxy := h.ProxiedS3Remote(t)
	server := h.StartServer(t, store, "--cache-size", "8MiB")
	direct := h.NewClient(t, store)
	client := h.NewClient(t, server.Remote())
	read := func(i int) (fromStore int64) {
		proxy.Reset()
		wantExport(t, client, fmt.Sprint("v", i), h.Random(uint64(i), size))
		if used := bytesIn(server.Home); used > limit {
			t.Fatalf("the cache has %d bytes", used)
		}
		return proxy.Counts().BytesDown
	}
	for i := range 7 {
		importBytes(t, direct, fmt.Sprint("v", i), h.Random(uint64(i), size))
		read(i)
		if fromStore := read(0); fromStore > size/10 {
			t.Fatalf("after %d others, %d bytes of the volume in use came from the store", i, fromStore)
		}
	}
	if fromStore := read(1); fromStore < size {
		t.Errorf("only %d bytes of the least recently used volume came from the store", fromStore)
	}
}
