package client

import (
	"errors"
	"strings"
	"testing"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

// newDaemonWithVolume returns a daemon with a volume named v, and the URL of its own remote.
func newDaemonWithVolume(t *testing.T, status control.Status) (d *fakeDaemon, url string) {
	t.Helper()
	d = newFakeDaemon(t)
	url = newRemote(t)
	d.setVolume(remote.Volume{ID: graft.NewVolumeID(), Name: "v"}, url, status)
	return d, url
}

func TestPushAsksTheDaemonToSaveTheGivenRemote(t *testing.T) {
	d, _ := newDaemonWithVolume(t, control.Status{})
	answer(d, control.Push, 7, nil)
	movedTo := newRemote(t)
	lsn, err := newClient(t, d.dir, movedTo).Push(t.Context(), "v", time.Minute)
	must(t, err)
	equal(t, "the commit", lsn, 7)
	req := onlyRequestTo(t, d, control.Push)
	if !req.SaveEndpoint || req.Endpoint.URL != movedTo || req.Timeout != time.Minute {
		t.Errorf("the request is %+v", req)
	}
}

func TestPushWithNothingLocalChecksTheRemote(t *testing.T) {
	url := newRemote(t)
	v := createVolume(t, url, "v", "one")
	d := newFakeDaemon(t)
	handle(d, control.Push, func(req control.PushRequest) (graft.LSN, error) {
		if req.CheckImport {
			return 0, errors.New("the import is lost")
		}
		return 1, nil
	})
	c := newClient(t, d.dir, url)
	if lsn, err := c.Push(t.Context(), "v", 0); lsn != 1 || err != nil {
		t.Errorf("got %d, %v; want commit 1", lsn, err)
	}
	if _, err := c.Push(t.Context(), "mistyped", 0); !errors.Is(err, graft.ErrNotFound) {
		t.Errorf("a mistyped name returns %v", err)
	}

	d.setVolume(v, url, control.Status{})
	d.markImported()
	_, err := c.Push(t.Context(), "v", 0)
	wantErrorText(t, err, "the import is lost")
}

func TestPushAllFollowsTheSyncMode(t *testing.T) {
	must(t, newClient(t, newDir(t), "").PushAll(t.Context(), time.Second))
	for mode, pushes := range map[control.SyncMode]bool{control.SyncBoth: true, control.SyncPush: true, control.SyncPull: false, control.SyncOff: false} {
		d, _ := newDaemonWithVolume(t, control.Status{Sync: mode, UnpushedCommits: 1})
		answer(d, control.Push, 0, graft.ErrUnavailable)
		err := newClient(t, d.dir, "").PushAll(t.Context(), time.Second)
		equal(t, "whether the push fails with sync "+string(mode), errors.Is(err, graft.ErrUnavailable), pushes)
	}
}

func TestUnmountPushesToTheOwnRemoteAndSurvivesAnOutage(t *testing.T) {
	stderr := captureStderr(t)
	d, own := newDaemonWithVolume(t, control.Status{Mountpoint: "/m", Sync: control.SyncOff, UnpushedCommits: 2})
	answer(d, control.Unmount, control.None{}, nil)
	answer(d, control.Push, 0, graft.ErrUnavailable)
	c := newClient(t, d.dir, newRemote(t))

	must(t, c.Unmount(t.Context(), "v", false, 0))
	equal(t, "pushes with no timeout", len(requestsTo(t, d, control.Push)), 0)
	equal(t, "stderr", stderr(), "v has 2 unpushed commits (0 B), safe on this disk; `graft push v` tries again\n")

	must(t, c.Unmount(t.Context(), "v", false, time.Second))
	equal(t, "the remote", onlyRequestTo(t, d, control.Push).Endpoint.URL, own)
	equal(t, "warned", strings.Contains(stderr(), "warning: "+graft.ErrUnavailable.Error()), true)
}

func TestProgramsSuccessDoesNotHideWhatTheRemoteLacks(t *testing.T) {
	captureStderr(t)
	for want, test := range map[string]struct {
		status              control.Status
		unmountErr, pushErr error
	}{
		"":                        {status: control.Status{UnpushedCommits: 1}},
		graft.ErrConflict.Error(): {status: control.Status{UnpushedCommits: 1}, pushErr: graft.ErrConflict},
		"held back":               {status: control.Status{Withheld: true}},
		"was not unmounted: busy": {status: control.Status{UnpushedCommits: 1}, unmountErr: errors.New("busy")},
	} {
		test.status.Mountpoint = newDir(t).Path("m")
		d, _ := newDaemonWithVolume(t, test.status)
		answer(d, control.Unmount, control.None{}, test.unmountErr)
		answer(d, control.Push, 0, test.pushErr)

		err := newClient(t, d.dir, "").unmountAfterProgram(t.Context(), control.LocalVolume{Mountpoint: test.status.Mountpoint})
		if want == "" {
			must(t, err)
		} else {
			wantErrorText(t, err, want)
		}
		equal(t, "what happens to open files", onlyRequestTo(t, d, control.Unmount).OpenFiles, control.FailIfOpen)
		equal(t, "pushes", uint64(len(requestsTo(t, d, control.Push))), test.status.UnpushedCommits)
	}
}

func TestResolveNamesTheForkEvenIfItsPushFails(t *testing.T) {
	d, _ := newDaemonWithVolume(t, control.Status{State: "conflict"})
	fork := graft.NewVolumeID()
	answer(d, control.Resolve, control.Resolved{Fork: fork}, nil)
	answer(d, control.Push, 0, graft.ErrUnavailable)
	res, err := newClient(t, d.dir, "").Resolve(t.Context(), "v", "mine", false)
	wantErrorText(t, err, "resolved here, but not pushed yet")
	equal(t, "the fork", res.Fork, fork)
	equal(t, "the pushed volume", onlyRequestTo(t, d, control.Push).Ref.ID, fork)
}

func TestCheckWantsANamedVolumeMounted(t *testing.T) {
	d, _ := newDaemonWithVolume(t, control.Status{State: "synced"})
	c := newClient(t, d.dir, "")
	statuses, err := c.Status(t.Context(), "v")
	must(t, err)
	must(t, c.Check("", statuses, time.Minute))
	wantErrorText(t, c.Check("v", statuses, time.Minute), "v is not mounted")
}
