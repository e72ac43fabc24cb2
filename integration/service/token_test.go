package service

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// A team is a server on a bucket, with a key and a certificate of its own.
type team struct {
	t      *testing.T
	key    string
	store  *h.Remote
	server *h.Server
	remote *h.Remote // with the certificate to trust, and no token
	admin  *h.Client // holds the key, and no token
}

func saveSecret(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(h.TempDir(t), "secret")
	h.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// privateCertificate returns a self-signed certificate for the loopback address.
func privateCertificate(t *testing.T) (certFile, keyFile string) {
	certSource := httptest.NewTLSServer(nil)
	defer certSource.Close()
	key, err := x509.MarshalPKCS8PrivateKey(certSource.TLS.Certificates[0].PrivateKey)
	h.Must(t, err)
	return saveSecret(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certSource.Certificate().Raw}))),
		saveSecret(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func newTeam(t *testing.T) team {
	tm := team{t: t, key: filepath.Join(h.TempDir(t), "key"), store: h.S3Remote(t)}
	h.NewClient(t, nil).OK("token", "keygen", tm.key)
	cert, certKey := privateCertificate(t)
	tm.server = h.StartServer(t, tm.store, "--key-file", tm.key+".pub", "--tls-cert", cert, "--tls-key", certKey, "--log-level", "debug")
	tm.remote = &h.Remote{URL: "https://" + tm.server.Addr, Env: []string{"SSL_CERT_FILE=" + cert}}
	tm.admin = h.NewClient(t, tm.remote)
	tm.admin.OK("create", "v", "--token-file", saveSecret(t, tm.issue("*", "admin", "1h")))
	return tm
}

func (tm team) issue(volume, access, ttl string) string {
	tm.t.Helper()
	return tm.admin.OK("token", "issue", "--key-file", tm.key, "--volume", volume, "--access", access, "--ttl", ttl)
}

func (tm team) clientWith(token string) *h.Client {
	client := h.NewClient(tm.t, tm.remote)
	client.Env = append(client.Env, "GRAFT_TOKEN="+token)
	return client
}

func TestAccessErrorsNameTheirCause(t *testing.T) {
	t.Parallel()
	tm := newTeam(t)
	wantOneLineWith(t, h.NewClient(t, tm.remote).Fails(1, "list"), "--token-file")
	wantOneLineWith(t, h.NewClient(t, &h.Remote{URL: tm.remote.URL}).Fails(1, "list"), "certificate", "SSL_CERT_FILE")
	wantOneLineWith(t, h.NewClient(t, tm.server.Remote()).Fails(1, "list"), "https://")
	reader := tm.clientWith(tm.issue("v", "read", "1h"))
	h.Mentions(t, reader.OK("list", "--json"), `"v"`)
	wantOneLineWith(t, reader.Fails(1, "fork", "v"), "write access")
	wantOneLineWith(t, reader.Fails(1, "create", "w"), "admin")

	mounted := reader.Run("mount", "v", h.TempDir(t))
	h.Mentions(t, mounted.Stderr, "read-only", "token")
	if err := h.TryWriteAt(t, strings.TrimSpace(mounted.Stdout), 0, []byte("refused")); err == nil || !strings.Contains(err.Error(), "Read-only") {
		t.Errorf("a write with a read token: %v", err)
	}
	if expires, err := time.Parse(time.RFC3339, reader.Status("v").TokenExpires); err != nil || time.Until(expires).Round(time.Hour) != time.Hour {
		t.Errorf("a token for an hour expires at %v: %v", expires, err)
	}
	reader.OK("unmount", "v")

	// Make commits with a write token, and then switch to a read token.
	h.WriteAt(t, reader.Mount("v", "--sync", "off", "--token-file", saveSecret(t, tm.issue("v", "write", "1h"))), 0, []byte("refused"))
	reader.OK("unmount", "v", "--timeout", "0")
	reader.Mount("v")
	wantOneLineWith(t, reader.Fails(1, "push", "v"), "write access")
	h.Mentions(t, reader.OK("status"), "with new credentials")
	wantOneLineWith(t, reader.Fails(1, "resolve", "v", "--merge"), "write access")
	reader.StopDaemon()
	h.Mentions(t, reader.Run("mount", "v", h.TempDir(t)).Stderr, "rejected", "write access")

	wantOneLineWith(t, tm.admin.Fails(1, "token", "issue", "--key-file", tm.key, "--volume", "typo"), "typo")
	wantOneLineWith(t, tm.admin.Fails(1, "token", "issue", "--key-file", tm.key+".pub", "--volume", "*"), "public key")
	wantOneLineWith(t, tm.admin.Fails(1, "token", "keygen", tm.key), "exists")
}

func TestCommitsSurviveAnExpiredTokenAndArePushedWithANewOne(t *testing.T) {
	t.Parallel()
	tm := newTeam(t)
	client := h.NewClient(t, tm.remote)
	// Use the shortest-lived token with which this machine can finish the mount.
	var mounted h.Result
	for ttl := 2 * time.Second; mounted.Stdout == ""; ttl *= 2 {
		mounted = client.Run("mount", "v", h.TempDir(t), "--token-file", saveSecret(t, tm.issue("v", "write", ttl.String())))
		if mounted.Code != 0 && (!strings.Contains(mounted.Stderr, "expired") || ttl > h.WaitTimeout) {
			t.Fatal(mounted)
		}
	}
	file := strings.TrimSpace(mounted.Stdout)
	h.Mentions(t, client.AwaitState("v", "rejected").LastError, "expired")

	content := h.Random(1, 2*h.Page)
	h.WriteAt(t, file, 0, content)
	wantOneLineWith(t, client.Fails(1, "push", "v"), "expired")
	h.Equal(t, "unpushed commits", client.Status("v").UnpushedCommits, 1)

	// Issuing a new token must work despite the expired one that is stored, and
	// despite a bad one in the environment.
	fresh := client.OK("token", "issue", "--key-file", tm.key, "--volume", "v", "--access", "write")
	tm.clientWith("lapsed").OK("token", "issue", "--key-file", tm.key, "--volume", "v")

	client.OK("push", "v", "--token-file", saveSecret(t, "\ufeff"+fresh+"\r\n"))
	h.WriteAt(t, file, int64(len(content)), content)
	client.Await("v", "pushed by itself", func(s h.Status) bool { return s.RemoteLSN == 2 && s.State == "synced" })
	wantExport(t, tm.clientWith(fresh), "v", append(content, content...))
}

func TestAWriteTokenResolvesAConflictByForking(t *testing.T) {
	t.Parallel()
	tm := newTeam(t)
	token := tm.issue("v", "write", "1h")
	loser := tm.clientWith(token)
	content := h.Random(1, h.Page)
	h.WriteAt(t, loser.Mount("v", "--sync", "off"), 0, content)
	importBytes(t, tm.clientWith(token), "v", h.Random(2, h.Page))
	loser.Fails(3, "push", "v")
	loser.OK("resolve", "v", "--fork", "mine")
	wantExport(t, tm.clientWith(token), "mine", content)
}

// readableByOthers reports whether another user could read a file under root.
func readableByOthers(root, path string) bool {
	bits := os.FileMode(0o044)
	for ; strings.HasPrefix(path, root); path = filepath.Dir(path) {
		if info, err := os.Stat(path); err != nil || info.Mode()&bits == 0 {
			return false
		}
		bits = 0o011 // the directories above the file need only be searchable
	}
	return true
}

func TestNoSecretShows(t *testing.T) {
	t.Parallel()
	tm := newTeam(t)
	token := tm.issue("v", "write", "1h")
	wrong := tm.issue("v", "read", "1h") + "x"
	signingKey := strings.Split(string(h.ReadFile(t, tm.key)), "\n")[1]
	secrets := []string{token[len(token)-40:], wrong[len(wrong)-40:], signingKey, new(s3test.Server).Credentials().SecretKey}

	shown := map[string]string{"an error": tm.clientWith(wrong).Fails(1, "mount", "v", h.TempDir(t))}
	pids := []int{tm.server.PID()}
	dirs := []string{tm.server.Home, tm.store.Objects, filepath.Dir(tm.key)}
	for i, client := range []*h.Client{tm.clientWith(token), h.NewClient(t, tm.store)} {
		// A data directory that was made by hand is readable by everyone.
		h.Must(t, os.MkdirAll(client.DataDir, 0o755))
		h.WriteAt(t, client.Mount("v"), 0, h.Random(uint64(i), h.Page))
		client.OK("push", "v")
		shown[fmt.Sprint("status ", i)] = client.OK("status") + client.OK("status", "--json")
		shown[fmt.Sprint("daemon's log ", i)] = client.DaemonLog()
		pids = append(pids, client.DaemonPID())
		dirs = append(dirs, client.DataDir)
	}
	shown["the server's log"] = tm.server.Log()
	shown["the mount table"] = string(h.ReadFile(t, "/proc/self/mounts"))
	for _, pid := range pids {
		shown[fmt.Sprint("the arguments of ", pid)] = string(h.ReadFile(t, fmt.Sprintf("/proc/%d/cmdline", pid)))
	}
	kept := 0
	for _, dir := range dirs {
		for path := range h.Files(dir) {
			content, _ := os.ReadFile(path) // it may have gone since
			if strings.Contains(string(content), secrets[0]) {
				kept++
			}
			if readableByOthers(dir, path) {
				shown[path] = string(content)
			}
		}
	}
	if kept == 0 {
		t.Error("the search missed the place where the daemon keeps its token")
	}
	for place, text := range shown {
		for _, secret := range secrets {
			if strings.Contains(text, secret) {
				t.Errorf("%s holds the secret %s", place, secret)
			}
		}
	}
}

func TestReadTokenResetsOnlyAClientThatNeverWrote(t *testing.T) {
	t.Parallel()
	store := h.DirRemote(t)
	admin := h.NewClient(t, nil)
	key := filepath.Join(h.TempDir(t), "key")
	admin.OK("token", "keygen", key)
	server := h.StartServer(t, store, "--key-file", key+".pub").Remote()
	token := func(access string) string {
		return saveSecret(t, admin.OK("token", "issue", "--key-file", key, "--volume", "*", "--access", access, "--ttl", "1h"))
	}
	writer := h.NewMount(t, server, "--token-file", token("admin"))
	h.WriteFile(t, writer.File, []byte("one"))
	writer.Push()
	backup := store.BackUp(t)
	h.WriteFile(t, writer.File, []byte("two"))
	writer.Push()
	follower := writer.OnNewClient("--token-file", token("read"))
	h.WantFile(t, follower.File, []byte("two"))

	store.RollBack(t, backup)
	other := h.NewClient(t, store).NewMount(store, "v", h.TempDir(t))
	for _, text := range []string{"three", "four"} {
		h.WriteFile(t, other.File, []byte(text))
		other.Push()
	}
	follower.AwaitState("rejected")
	h.Mentions(t, follower.Fails(0, "resolve", "--reset"), "not saved")
	h.WantFile(t, follower.File, []byte("four"))

	writer.AwaitState("rejected")
	h.Mentions(t, writer.Fails(1, "resolve", "--reset", "--token-file", token("read")), "write access")
	h.WantFile(t, writer.File, []byte("two"))
}
