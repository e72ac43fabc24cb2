package daemon

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
	"graft/replica"
)

// backUp copies the volume's directory remote.
func backUp(t *testing.T, v *volume) control.Endpoint {
	t.Helper()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(strings.TrimPrefix(v.currentSettings().Remote, "file://"))))
	return control.Endpoint{URL: "file://" + dir}
}

func pushText(t *testing.T, v *volume, text string) {
	t.Helper()
	commitText(t, v, text)
	must(t, v.replica.Push(t.Context(), nil))
}

func TestOtherURLIsUsedOnlyIfItShowsTheBase(t *testing.T) {
	v := addTestVolume(t, newTestVolumeTable(t))
	pushText(t, v, "one")
	stale := backUp(t, v)
	pushText(t, v, "two")
	current := backUp(t, v)

	// This backup has gone on by itself, and has dropped the base from its history.
	checkpointed := backUp(t, v)
	other := addCopyAt(t, v, checkpointed)
	pushText(t, other, "three")
	_, err := other.remote.Checkpoint(t.Context(), v.id(), graft.Point{})
	must(t, err)

	usesOtherURL := func(endpoint control.Endpoint) (used bool, err error) {
		err = v.withEndpoint(t.Context(), endpoint, func(context.Context) error {
			used = v.remote.PageSource(v.id()) != v.remote
			return nil
		})
		return used, err
	}
	if used, err := usesOtherURL(current); !used || err != nil {
		t.Errorf("a backup that has the base: used is %v, %v", used, err)
	}
	if used, err := usesOtherURL(checkpointed); used || err != nil {
		t.Errorf("a backup that cannot show the base: used is %v, %v", used, err)
	}
	if used, err := usesOtherURL(stale); used || err == nil || errors.Is(err, graft.ErrDiverged) {
		t.Errorf("a backup that lacks the base: used is %v, %v", used, err)
	}
}

func TestOnlyAURLThatHasTheBaseIsAdopted(t *testing.T) {
	v := addTestVolume(t, newTestVolumeTable(t))
	own := v.currentSettings().endpoint()
	stale := backUp(t, v)
	pushText(t, v, "one")
	if err := v.adoptEndpoint(t.Context(), stale); err == nil || v.currentSettings().endpoint() != own {
		t.Fatalf("adopting a stale backup: %v, and the volume now has %s", err, v.currentSettings().Remote)
	}

	moved := backUp(t, v)
	must(t, v.adoptEndpoint(t.Context(), moved))
	pushText(t, v, "two")
	for endpoint, want := range map[control.Endpoint]graft.LSN{own: 1, moved: 2} {
		newest, err := v.remotes.getUnchecked(endpoint).Snapshot(t.Context(), v.id(), graft.Point{})
		if err != nil || newest.LSN != want {
			t.Errorf("%s is at commit %d, %v; want %d", endpoint.URL, newest.LSN, err, want)
		}
	}
}

// addCopyAt returns another client's copy of v, whose own remote is the endpoint.
func addCopyAt(t *testing.T, v *volume, endpoint control.Endpoint) *volume {
	t.Helper()
	spec := replica.Spec{Volume: remote.Volume{ID: v.id()}}
	other, err := newTestVolumeTable(t).add(t.Context(), spec, settings{Remote: endpoint.URL, Sync: control.SyncOff}, "")
	must(t, err)
	return other
}
