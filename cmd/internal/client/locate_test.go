package client

import (
	"errors"
	"strings"
	"testing"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

func TestOpenExplainsAnArgumentThatMatchesNothing(t *testing.T) {
	url := newRemote(t)
	createVolume(t, url, "v")
	c := newClient(t, newDir(t), url)
	for arg, want := range map[string]string{
		"nope":                       "`graft create nope` makes one",
		graft.NewVolumeID().String(): "`graft list` shows the volumes",
		"./nope":                     "is mounted at ./nope",
		"a b":                        "no volume name",
	} {
		_, err := c.Open(t.Context(), arg)
		wantErrorText(t, err, want)
	}
}

func TestNameTakesPrecedenceOverARelativePath(t *testing.T) {
	url := newRemote(t)
	mounted := createVolume(t, url, "mounted")
	cwd := newDir(t)
	t.Chdir(string(cwd))
	d := newFakeDaemon(t)
	d.setVolume(mounted, url, control.Status{Mountpoint: cwd.Path("x")})
	c := newClient(t, d.dir, url)
	equal(t, "x, while it is only a path", openVolume(t, c, "x").ID, mounted.ID)

	named := createVolume(t, url, "x")
	equal(t, "x", openVolume(t, c, "x").ID, named.ID)
	equal(t, "./x", openVolume(t, c, "./x").ID, mounted.ID)
}

func TestReusedNameIsRefusedWhileTheOldVolumeIsInUse(t *testing.T) {
	url := newRemote(t)
	old := remote.Volume{ID: graft.NewVolumeID(), Name: "v"}
	current := createVolume(t, url, "v")
	stderr := captureStderr(t)
	d := newFakeDaemon(t)
	c := newClient(t, d.dir, url)

	for want, status := range map[string]control.Status{"has unpushed commits": {UnpushedCommits: 1}, "mounted under that name": {Mountpoint: "/m"}} {
		d.setVolume(old, url, status)
		_, err := c.Open(t.Context(), "v")
		wantErrorText(t, err, want)
	}

	d.setVolume(old, url, control.Status{})
	v := openVolume(t, c, "v")
	equal(t, "the volume", v.ID, current.ID)
	equal(t, "its local copy", v.local, nil)
	equal(t, "warned", strings.Contains(stderr(), "v now means volume"), true)
}

func TestReusedNameDropsTheCachedImportOfTheOldVolume(t *testing.T) {
	url := newRemote(t)
	createVolume(t, url, "v")
	old := remote.Volume{ID: graft.NewVolumeID(), Name: "v"}
	d := newFakeDaemon(t)
	d.setVolume(old, url, control.Status{})
	d.markImported()
	openVolume(t, newClient(t, d.dir, url), "v")
	equal(t, "the dropped copy", onlyRequestTo(t, d, control.Forget).ID, old.ID)
}

func TestPullNeedsALocalVolume(t *testing.T) {
	url := newRemote(t)
	createVolume(t, url, "v")
	if _, err := newClient(t, newDir(t), url).Pull(t.Context(), "v", 0, 0); !errors.Is(err, errNotLocal) {
		t.Errorf("got %v, want errNotLocal", err)
	}
}
