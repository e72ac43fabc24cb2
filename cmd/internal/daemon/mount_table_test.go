package daemon

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/cmd/internal/control"
)

func TestMountPointsDoNotOverlap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		mounts := newMountTable()
		must(t, mounts.reserve(newMount("/a/b", false)))
		for path, wantFree := range map[string]bool{"/a": false, "/a/b": false, "/a/b/c": false, "/a/bc": true, "/b": true} {
			if err := mounts.reserve(newMount(path, false)); (err == nil) != wantFree {
				t.Errorf("reserving %s beside /a/b: %v", path, err)
			}
		}
	})
}

func TestReserveWaitsForAMountThatIsEnding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		mounts := newMountTable()
		ending := newMount("/a", false)
		must(t, mounts.reserve(ending))
		time.AfterFunc(finalCommitTimeout/2, func() { mounts.free(ending) })
		must(t, mounts.reserve(newMount("/a", false)))
	})
}

func TestRemoteInsideAMountIsRefused(t *testing.T) {
	remotes := newTestRemotes()
	must(t, remotes.mounts.reserve(newMount("/a", false)))
	for url, want := range map[string]error{"file:///a/store": graft.ErrInvalid, "file:///ab": nil, "s3://bucket/a": nil} {
		if _, err := remotes.get(control.Endpoint{URL: url}); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", url, err, want)
		}
	}
}
