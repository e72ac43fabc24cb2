package client

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

func TestOrderOfPrecedenceOfRemotes(t *testing.T) {
	s := &remoteSet{dir: newDir(t)}
	var local *control.LocalVolume
	want := func(url string, from Origin) {
		t.Helper()
		if gotURL, gotFrom, err := s.chooseURL("v", local); gotURL != url || gotFrom != from || err != nil {
			t.Errorf("got %s, %v, %v; want %s, %v", gotURL, gotFrom, err, url, from)
		}
	}
	want(s.dir.DefaultRemote(), FromDefault)

	configured, err := s.configure(t.Context(), t.TempDir())
	must(t, err)
	want(configured, FromConfig)

	createdIn := newRemote(t)
	s.recordRemoteOf(remote.Volume{ID: graft.NewVolumeID(), Name: "v"}, createdIn)
	want(createdIn, FromVolume)

	local = &control.LocalVolume{Endpoint: control.Endpoint{URL: newRemote(t)}}
	want(local.Endpoint.URL, FromVolume)

	s.givenURL = newRemote(t)
	want(s.givenURL, FromFlag)
}

// TestChoiceOfCredentials opens no remote, so the URLs are never contacted.
func TestChoiceOfCredentials(t *testing.T) {
	const ownURL = "http://own.invalid"
	local := &control.LocalVolume{Endpoint: control.Endpoint{URL: ownURL, Credentials: remote.Credentials{Token: "saved"}}}
	tokenFile := filepath.Join(t.TempDir(), "token")
	must(t, os.WriteFile(tokenFile, []byte("given\n"), 0o600))
	t.Setenv("GRAFT_TOKEN", "")

	for name, test := range map[string]struct {
		remotes remoteSet
		want    string
	}{
		"nothing given":      {remoteSet{}, "saved"},
		"the own URL":        {remoteSet{givenURL: ownURL}, "saved"},
		"another URL":        {remoteSet{givenURL: "http://other.invalid"}, ""},
		"a token file":       {remoteSet{tokenFile: tokenFile}, "given"},
		"a token's override": {remoteSet{tokenFile: tokenFile, tokenOverride: "override"}, "override"},
	} {
		e, err := test.remotes.endpoint("v", local)
		must(t, err)
		equal(t, "the token with "+name, e.Credentials.Token, test.want)
	}
}

func TestCreatedVolumeIsFoundWithoutTheRemoteFlag(t *testing.T) {
	dir := newDir(t)
	created, err := newClient(t, dir, newRemote(t)).Create(t.Context(), "v")
	must(t, err)
	equal(t, "the volume", openVolume(t, newClient(t, dir, ""), "v").ID, created.ID)
}

func TestSetRemoteKeepsVolumesOfTheDefaultRemoteReachable(t *testing.T) {
	c := newClient(t, newDir(t), "")
	early, err := c.Create(t.Context(), "early")
	must(t, err)
	url, err := c.SetRemote(t.Context(), t.TempDir())
	must(t, err)
	_, err = c.Create(t.Context(), "late")
	must(t, err)
	equal(t, "the early volume", openVolume(t, c, "early").ID, early.ID)
	equal(t, "the late volume's remote", openVolume(t, c, "late").endpoint.URL, url)
}

func TestDefaultRemoteWarnsOnlyAClientWithVolumesElsewhere(t *testing.T) {
	stderr := captureStderr(t)
	dir := newDir(t)
	create := func(url string) {
		_, err := newClient(t, dir, url).Create(t.Context(), "")
		must(t, err)
	}
	create("")
	create(newRemote(t))
	create(dir.DefaultRemote())
	equal(t, "stderr", stderr(), "")
	create("")
	equal(t, "warned", strings.Contains(stderr(), "warning: using the default remote"), true)
}
