package daemon

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote/dial"
	"graft/remote/pool"
	"graft/replica"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTestRemotes() *remotes {
	return &remotes{pool: pool.New(dial.Open, prometheus.NewRegistry()), mounts: newMountTable()}
}

// newTestVolumeTable returns a table on a real store, with no volumes.
func newTestVolumeTable(t *testing.T) *volumeTable {
	t.Helper()
	dir := t.TempDir()
	log := slog.New(slog.DiscardHandler)
	store, err := replica.Open(replica.Options{Dir: dir, CacheSize: 1 << 20, Logger: log})
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	return newVolumeTable(store, newTestRemotes(), datadir.Dir(dir), log)
}

// addTestVolume creates a volume in a new directory remote, and adds a copy of it.
func addTestVolume(t *testing.T, volumes *volumeTable) *volume {
	t.Helper()
	s := settings{Remote: "file://" + t.TempDir(), Sync: control.SyncOff}
	created, err := volumes.remotes.getUnchecked(s.endpoint()).Create(t.Context(), graft.NewVolumeID(), "v")
	must(t, err)
	v, err := volumes.add(t.Context(), replica.Spec{Volume: created}, s, "")
	must(t, err)
	return v
}

func commitText(t *testing.T, v *volume, text string) {
	t.Helper()
	_, err := v.replica.WriteAt([]byte(text), 0)
	must(t, err)
	must(t, v.replica.Commit(nil))
}

func TestIDLockIsExclusiveForEachVolume(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		volumes := newVolumeTable(nil, nil, "", nil)
		nothing := func() error { return nil }
		id := graft.NewVolumeID()
		release, err := volumes.lockID(t.Context(), id)
		must(t, err)

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := volumes.withIDLock(ctx, id, nothing); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a second lock on one volume: %v", err)
		}
		must(t, volumes.withIDLock(ctx, graft.NewVolumeID(), nothing))

		time.AfterFunc(time.Minute, release)
		must(t, volumes.withIDLock(t.Context(), id, nothing))
		if _, _, err := volumes.getWithIDLock(t.Context(), control.Ref{ID: id}); !errors.Is(err, graft.ErrNotFound) {
			t.Fatalf("a volume that the table lacks: %v", err)
		}
		must(t, volumes.withIDLock(ctx, id, nothing))
	})
}

func TestOnlyAnUnusedCopyIsRemoved(t *testing.T) {
	volumes := newTestVolumeTable(t)
	for name, use := range map[string]func(*volume){
		"unused":    func(*volume) {},
		"mounted":   func(v *volume) { v.setMount(newMount("/m", false)) },
		"written":   func(v *volume) { commitText(t, v, "data") },
		"hydrated":  func(v *volume) { must(t, v.replica.Hydrate(t.Context(), nil)) },
		"importing": func(v *volume) { v.addImports(1) },
	} {
		v := addTestVolume(t, volumes)
		use(v)
		gone, err := volumes.removeIfUnused(t.Context(), v.ref())
		must(t, err)
		if gone != (name == "unused") || gone != (volumes.lookup(v.ref()) == nil) {
			t.Errorf("%s copy: gone is %v, and the table has %v", name, gone, volumes.lookup(v.ref()))
		}
	}
}

func TestLoadFromStoreRestoresSettings(t *testing.T) {
	before := newTestVolumeTable(t)
	v := addTestVolume(t, before)
	must(t, v.updateSettings(func(s *settings) {
		s.DefaultRemote = true
		s.Superseded = true
	}))

	moved := datadir.Dir(t.TempDir())
	after := newVolumeTable(before.store, before.remotes, moved, before.log)
	must(t, after.withIDLock(t.Context(), v.id(), func() error {
		if len(after.loadFromStore()) != 0 {
			return errors.New("loaded a volume that another request has locked")
		}
		return nil
	}))
	loaded := after.loadFromStore()
	if len(loaded) != 1 || len(after.loadFromStore()) != 0 {
		t.Fatal("the volume was not loaded exactly once")
	}
	if s := loaded[0].currentSettings(); !s.Superseded || s.Remote != moved.DefaultRemote() {
		t.Errorf("got %+v, want the stored settings with the moved default remote", s)
	}
}
