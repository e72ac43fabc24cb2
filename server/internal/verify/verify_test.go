package verify

import (
	"strings"
	"testing"
	"time"

	"graft/internal/objstore/memstore"
	"graft/remote/remotetest"
	"graft/server/internal/bucket"
	"graft/server/internal/fixture"
	"graft/server/internal/format"
)

func TestEveryDamagedObjectThatIsKeptIsReported(t *testing.T) {
	store := memstore.New()
	v := fixture.NewVolume(t, store)
	dropped := v.Commit(v.Segment(0)...)
	root := v.Checkpoint(v.Commit(v.Segment(0)...).Extents...)
	kept := v.Commit(v.Segment(1)...)
	head := v.Commit()
	corrupt := func(keys ...string) []string {
		for _, key := range keys {
			remotetest.Must(t, store.Put(t.Context(), key, []byte("corrupted")))
		}
		problems, err := Volume(t.Context(), bucket.New(store, time.Now), v.ID, nil)
		remotetest.Must(t, err)
		return problems
	}
	if problems := corrupt(dropped.Key(), fixture.SegmentKey(dropped.Extents)); len(problems) > 0 {
		t.Errorf("objects below the floor were reported: %q", problems)
	}
	keys := []string{format.PartKey(root.Parts[0].ID), fixture.SegmentKey(kept.Extents), head.Key()}
	problems := corrupt(keys...)
	remotetest.Equal(t, len(problems), len(keys))
	for i, key := range keys {
		if !strings.Contains(problems[i], key) {
			t.Errorf("%q does not mention %s", problems[i], key)
		}
	}
}
