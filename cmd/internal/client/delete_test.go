package client

import (
	"os"
	"testing"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
)

func TestDeleteInTheOwnRemoteDropsTheCopy(t *testing.T) {
	captureStderr(t)
	url := newRemote(t)
	d := newFakeDaemon(t)
	d.setVolume(createVolume(t, url, "v"), url, control.Status{})
	answer(d, control.Push, 0, nil)
	c := newClient(t, d.dir, url)
	must(t, c.Delete(t.Context(), "v"))
	equal(t, "whether the volume remains", c.remotes.hasVolumeNamed(t.Context(), "v"), false)
	onlyRequestTo(t, d, control.Forget)
}

func TestDeleteAtAnotherURLKeepsACopyThatIsStillNeeded(t *testing.T) {
	captureStderr(t)
	for name, test := range map[string]struct {
		ownRemoteMoved bool
		status         control.Status
		dropped        bool
	}{
		"the own remote has the volume": {false, control.Status{RemoteLSN: 1}, false},
		"moved, and only a cache":       {true, control.Status{RemoteLSN: 1}, true},
		"moved, and mounted":            {true, control.Status{RemoteLSN: 1, Mountpoint: "/m"}, false},
		"moved, and hydrated":           {true, control.Status{RemoteLSN: 1, Hydrated: true}, false},
		"moved, and rejected":           {true, control.Status{RemoteLSN: 1, State: "rejected"}, false},
		"moved, and at a later commit":  {true, control.Status{RemoteLSN: 2}, false},
	} {
		t.Run(name, func(t *testing.T) {
			own := newRemote(t)
			v := createVolume(t, own, "v", "one")
			other := newRemote(t)
			must(t, os.CopyFS(datadir.RemoteDir(other), os.DirFS(datadir.RemoteDir(own))))
			if test.ownRemoteMoved {
				must(t, os.RemoveAll(datadir.RemoteDir(own)))
			}
			d := newFakeDaemon(t)
			d.setVolume(v, own, test.status)
			answer(d, control.Push, 1, nil)

			c := newClient(t, d.dir, other)
			must(t, c.Delete(t.Context(), "v"))
			equal(t, "whether the volume remains", c.remotes.hasVolumeNamed(t.Context(), "v"), false)
			equal(t, "whether the copy is dropped", len(requestsTo(t, d, control.Forget)) > 0, test.dropped)
		})
	}
}

func TestDeleteOfAVolumeThatTheRemoteLacks(t *testing.T) {
	captureStderr(t)
	for name, test := range map[string]struct {
		otherURL, imported bool
		state              string
		dropped            bool
	}{
		"in the own remote":              {dropped: true},
		"at another URL":                 {otherURL: true},
		"an import":                      {imported: true},
		"an import that is rejected too": {imported: true, state: "rejected", dropped: true},
	} {
		t.Run(name, func(t *testing.T) {
			url := newRemote(t)
			d := newFakeDaemon(t)
			d.setVolume(remote.Volume{ID: graft.NewVolumeID(), Name: "v"}, url, control.Status{State: test.state})
			if test.imported {
				d.markImported()
			}
			if test.otherURL {
				url = newRemote(t)
			}
			err := newClient(t, d.dir, url).Delete(t.Context(), "v")
			equal(t, "success", err == nil, test.dropped)
			equal(t, "whether the copy is dropped", len(requestsTo(t, d, control.Forget)) > 0, test.dropped)
		})
	}
}
