package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

func wantContent(t *testing.T, v *Volume, at graft.Point, want string) {
	t.Helper()
	got, err := exportText(t, v, at)
	must(t, err)
	equal(t, "the content", got, want)
}

func wantLog(t *testing.T, v *Volume, limit uint64, want string) {
	t.Helper()
	commits, err := v.Log(t.Context(), limit)
	must(t, err)
	var lsns []graft.LSN
	for _, commit := range commits {
		lsns = append(lsns, commit.Snapshot.LSN)
	}
	equal(t, "the log", fmt.Sprint(lsns), want)
}

func TestHistoryCommandsNeedNoDaemon(t *testing.T) {
	url := newRemote(t)
	createVolume(t, url, "v", "one", "two", "three")
	c := newClient(t, newDir(t), url)
	v := openVolume(t, c, "v")
	wantContent(t, v, graft.Point{}, "three")
	wantLog(t, v, 0, "[3 2 1]")
	wantLog(t, v, 2, "[3 2]")

	_, err := v.Fork(t.Context(), "fork", graft.Point{LSN: 2})
	must(t, err)
	wantContent(t, openVolume(t, c, "fork"), graft.Point{}, "two")

	old, restored, err := v.Restore(t.Context(), graft.Point{LSN: 1})
	must(t, err)
	equal(t, "the commits", fmt.Sprint(old.LSN, restored.LSN), "1 4")
	wantContent(t, v, graft.Point{}, "one")

	verified, err := v.Verify(t.Context())
	must(t, err)
	equal(t, "the damage", len(verified.Damaged), 0)
	equal(t, "the connection", c.daemon.conn, nil)
}

func TestCheckpointBelowTheFloorFailsOnlyForACommitNumber(t *testing.T) {
	url := newRemote(t)
	createVolume(t, url, "v", "one", "two", "three")
	v := openVolume(t, newClient(t, newDir(t), url), "v")
	for _, at := range []graft.Point{{LSN: 3}, {Time: time.Now().Add(-time.Hour)}} {
		floor, err := v.Checkpoint(t.Context(), at)
		must(t, err)
		equal(t, "the floor", floor, 3)
	}
	if _, err := v.Checkpoint(t.Context(), graft.Point{LSN: 2}); !errors.Is(err, graft.ErrGone) {
		t.Errorf("got %v, want ErrGone", err)
	}
	wantLog(t, v, 2, "[3]")
}

// An overtakenRemote runs overtake once, just after it has answered a call of Snapshot.
type overtakenRemote struct {
	remote.Remote
	overtake func()
}

func (r *overtakenRemote) Snapshot(ctx context.Context, id graft.VolumeID, at graft.Point) (graft.Snapshot, error) {
	snapshot, err := r.Remote.Snapshot(ctx, id, at)
	if r.overtake != nil {
		r.overtake()
		r.overtake = nil
	}
	return snapshot, err
}

func TestACheckpointOvertakesTheCommitThatACommandHasChosen(t *testing.T) {
	open := func() (*Client, *Volume) {
		url := newRemote(t)
		createVolume(t, url, "v", "one")
		other := newClient(t, newFakeDaemon(t).dir, url)
		c := newClient(t, newDir(t), url)
		v := openVolume(t, c, "v")
		v.remote = &overtakenRemote{v.remote, func() {
			_, err := importText(t, other, "v", "two")
			must(t, err)
			_, err = openVolume(t, other, "v").Checkpoint(t.Context(), graft.Point{})
			must(t, err)
		}}
		return c, v
	}

	c, v := open()
	_, err := v.Fork(t.Context(), "fork", graft.Point{})
	must(t, err)
	wantContent(t, openVolume(t, c, "fork"), graft.Point{}, "two")

	_, v = open()
	wantLog(t, v, 0, "[2]")

	_, v = open()
	if _, err := v.Fork(t.Context(), "fork", graft.Point{LSN: 1}); !errors.Is(err, graft.ErrGone) {
		t.Errorf("a fork of commit 1 gives %v, want ErrGone", err)
	}
}

func TestCommandsOnTheNewestCommitFailIfTheyCannotPush(t *testing.T) {
	url := newRemote(t)
	stderr := captureStderr(t)
	d := newFakeDaemon(t)
	d.setVolume(createVolume(t, url, "v", "one"), url, control.Status{UnpushedCommits: 1})
	answer(d, control.Push, 0, graft.ErrConflict)
	c := newClient(t, d.dir, "")
	v := openVolume(t, c, "v")

	_, exportErr := exportText(t, v, graft.Point{})
	_, forkErr := v.Fork(t.Context(), "", graft.Point{})
	_, _, restoreErr := v.Restore(t.Context(), graft.Point{LSN: 1})
	_, checkpointErr := v.Checkpoint(t.Context(), graft.Point{})
	_, importErr := importText(t, c, "v", "two")
	deleteErr := c.Delete(t.Context(), "v")
	for i, err := range []error{exportErr, forkErr, restoreErr, checkpointErr, importErr, deleteErr} {
		if !errors.Is(err, graft.ErrConflict) {
			t.Errorf("command %d returns %v, want the conflict", i, err)
		}
	}

	wantContent(t, v, graft.Point{LSN: 1}, "one")
	wantLog(t, v, 0, "[1]")
	equal(t, "warned", strings.Contains(stderr(), "v is in conflict"), true)
}

func TestImportHandsItsPagesAndItsCommitToTheDaemon(t *testing.T) {
	d := newFakeDaemon(t)
	var scratch *os.File
	handle(d, control.BeginImport, func(req control.ImportRequest) (_ control.None, err error) {
		scratch, err = os.Open(d.dir.Path(req.Scratch))
		return control.None{}, err
	})
	staged := make(chan string, 1)
	handle(d, control.Stage, func(indexes []uint32) (bool, error) {
		defer scratch.Close()
		content := make([]byte, 3)
		_, err := scratch.ReadAt(content, 0)
		staged <- fmt.Sprint(indexes, " ", string(content))
		return true, err
	})
	answer(d, control.Replace, graft.Snapshot{LSN: 42}, nil)

	res, err := importText(t, newClient(t, d.dir, newRemote(t)), "v", "one")
	must(t, err)
	equal(t, "the commit", res.Snapshot.LSN, 42)
	equal(t, "the changed pages", res.ChangedPages, 1)
	equal(t, "the staged pages", <-staged, "[0] one")
	if _, err := os.Stat(d.dir.Path(onlyRequestTo(t, d, control.BeginImport).Scratch)); err == nil {
		t.Error("the scratch file is still there")
	}
}

func TestFailedImportDeletesOnlyAVolumeThatItCreated(t *testing.T) {
	url := newRemote(t)
	createVolume(t, url, "existing")
	d := newFakeDaemon(t)
	answer(d, control.BeginImport, control.None{}, nil)
	answer(d, control.Replace, graft.Snapshot{}, errors.New("disk full"))
	c := newClient(t, d.dir, url)
	for name, remains := range map[string]bool{"existing": true, "new": false} {
		_, err := importText(t, c, name, "one")
		wantErrorText(t, err, "disk full")
		equal(t, "whether "+name+" remains", c.remotes.hasVolumeNamed(t.Context(), name), remains)
	}
}
