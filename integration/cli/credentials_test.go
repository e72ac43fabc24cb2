package cli_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func TestSavedKeysAreReplacedOnlyByAcceptedOnes(t *testing.T) {
	t.Parallel()
	remote := h.S3Remote(t)
	m := h.NewMount(t, remote, "--sync", "off")
	c := m.Client
	good := c.Env
	none := good[:2:2]
	wrong := append(slices.Clone(good), "AWS_SECRET_ACCESS_KEY=not-the-secret")
	h.WriteFile(t, m.File, []byte("one"))

	c.Env = wrong
	output := m.Fails(1, "push") + m.Fails(1, "pull") + m.Fails(1, "log") + c.Fails(1, "mount", "--create", "new", h.TempDir(t))
	h.Equal(t, "denials in "+output, strings.Count(output, "access denied"), 4)
	h.Equal(t, "state", m.Status().State, "ahead")
	m.Do("unmount", "--timeout", "0")
	h.Mentions(t, c.Run("mount", "v", m.Path).Stderr, "keeping the earlier credentials")

	// A new daemon uses the saved URL and keys, and so does a command that is given neither.
	c.Env = none
	c.StopDaemon()
	m.MountAgain()
	h.WriteFile(t, m.File, []byte("two"))
	h.Equal(t, "export", m.Do("export", "-"), "two")

	process := fmt.Sprintf("/proc/%d/", c.DaemonPID())
	output += c.OK("status") + c.OK("status", "--json") + c.DaemonLog()
	for _, file := range []string{"cmdline", "environ"} {
		text, err := os.ReadFile(process + file)
		h.Must(t, err)
		output += string(text)
	}
	for _, variable := range wrong {
		if secret, ok := strings.CutPrefix(variable, "AWS_SECRET_ACCESS_KEY="); ok && strings.Contains(output, secret) {
			t.Errorf("the secret %q shows in %s", secret, output)
		}
	}
}

func TestMissingBucket(t *testing.T) {
	t.Parallel()
	remote := h.S3Remote(t)
	_, query, _ := strings.Cut(remote.URL, "?")
	c := h.NewClient(t, remote)
	path := h.TempDir(t) + "/m"
	for _, args := range [][]string{{"create", "v"}, {"list"}, {"mount", "v", path}, {"mount", "--create", "v", path}} {
		message := c.Fails(1, append(args, "--remote", "s3://absent/x?"+query)...)
		h.Mentions(t, message, "bucket", "absent")
		if _, err := os.Stat(path); err == nil || strings.ContainsAny(message, "\n`") {
			t.Errorf("%v left %s, or said too much: %s", args, path, message)
		}
	}
}

func TestVolumeFollowsItsRemoteToNewURL(t *testing.T) {
	t.Parallel()
	store := h.DirRemote(t)
	m := h.NewMount(t, store, "--sync", "off")
	h.WriteFile(t, m.File, []byte("one"))

	other := h.DirRemote(t)
	h.NewClient(t, other).OK("create", "v")
	m.Fails(1, "push", "--remote", other.URL)
	h.Equal(t, "remote", m.Status().Remote, store.URL)

	server := h.StartServer(t, store).Remote()
	m.Do("pull", "--remote", server.URL)
	h.Equal(t, "remote after pull", m.Status().Remote, store.URL)
	m.Do("push", "--remote", server.URL)
	h.Equal(t, "remote after push", m.Status().Remote, server.URL)
	h.WantFile(t, store.Mount(t, "v"), []byte("one"))
}
