package replica

import (
	"testing"

	"graft"
	"graft/remote"
)

var smallCache = Options{FileSize: 64 << 10, CacheSize: 256 << 10}

// scan reads pages once each, with no read-ahead to add pages after a Reclaim.
func (r *rig) scan(first, count int, version byte) {
	r.t.Helper()
	for page := first + count - 8; page >= first; page -= 8 {
		r.streams = streams{}
		r.expect(page, 8, version)
		must(r.t, r.store.Reclaim())
	}
}

func TestEvictionKeepsToTheSizeAndKeepsPagesInUse(t *testing.T) {
	_, r := cold(t, 512, smallCache)
	for first := 480; first > 0; first -= 32 {
		r.expect(0, 4, 1)
		r.expectLocal(0, 4, 1)
		r.scan(first, 32, 1)
		r.expectLocal(0, 4, 1)
		if size := r.diskUse(); size > smallCache.CacheSize {
			t.Fatalf("the files hold %d bytes, and the cache may have %d", size, smallCache.CacheSize)
		}
	}
	if cached := r.Status().CachedBytes; cached < smallCache.CacheSize/2 {
		t.Errorf("only %d bytes are left in the cache", cached)
	}
}

func TestEvictionKeepsUnpushedPages(t *testing.T) {
	r := newRig(t, smallCache)
	r.publish(0, 200, 1)
	for page := 0; page < 200; page += 2 {
		r.fsync(page, 1, 2)
	}
	r.reclaim()
	for _, r := range []*rig{r, r.afterPowerCut()} {
		for page := 0; page < 200; page += 2 {
			r.expectLocal(page, 1, 2)
		}
	}
	must(t, r.Push(t.Context(), nil))
	r.reclaim()
	if size := r.diskUse(); size > smallCache.CacheSize {
		t.Errorf("after the push the files hold %d bytes", size)
	}
}

func TestOverwrittenVersionsAreFreed(t *testing.T) {
	r := newRig(t, Options{FileSize: 64 << 10})
	for version := range byte(100) {
		r.fsync(0, 10, version+1)
		r.fsync(10+int(version), 1, 1)
	}
	r.reclaim()
	if size, live := r.diskUse(), int64(110*graft.PageSize); size > (sparseBelow+1)*live {
		t.Errorf("the files hold %d bytes for %d live ones", size, live)
	}
	r.afterPowerCut().expectLocal(10, 100, 1)
}

func TestHydratedVolumeStaysWhole(t *testing.T) {
	writer, r := cold(t, 200, smallCache)
	must(t, r.Hydrate(t.Context(), nil))
	writer.publish(100, 150, 2)
	must(t, r.Pull(t.Context(), 0))
	must(t, r.Persist())
	for _, r := range []*rig{r.afterPowerCut(), r} {
		r.reclaim()
		r.expectLocal(0, 100, 1)
		r.expectLocal(100, 150, 2)
	}
	must(t, r.Release())
	r.reclaim()
	if size := r.diskUse(); size > smallCache.CacheSize {
		t.Errorf("after Release the files hold %d bytes", size)
	}
}

// The remote never had a version from the middle of a squashed push.
func TestEvictionKeepsWhatOnlyAViewHas(t *testing.T) {
	r := newRig(t, Options{FileSize: 64 << 10, CacheSize: 1})
	r.fsync(0, 20, 1)
	view := r.View()
	r.publish(0, 20, 2)
	r.reclaim()
	must(t, check(view, 0, 20, 1))
	view.Close()
	r.reclaim()
	if size := r.diskUse(); size > graft.PageSize {
		t.Errorf("after the view has closed the files hold %d bytes", size)
	}
}

func TestEvictionKeepsWhatACheckpointMayTake(t *testing.T) {
	for name, hold := range map[string]func(*rig){
		"under a pull that is held back": func(r *rig) { r.write(30, 1, 3) },
		"in a conflict":                  func(r *rig) { r.fsync(30, 1, 3) },
	} {
		t.Run(name, func(t *testing.T) {
			writer, r := cold(t, 20, Options{FileSize: 64 << 10, CacheSize: 1})
			r.expect(0, 20, 1)
			hold(r)
			writer.publish(0, 5, 2)
			_ = r.poll(t.Context(), remote.PullRequest{}) // tells of the conflict
			r.reclaim()
			writer.checkpointRemote()
			r.expectLocal(0, 5, 1)
			r.expect(5, 15, 1)
		})
	}
}

func TestPageBelowTheFloorIsAnErrorAndNoNewerVersion(t *testing.T) {
	writer, r := cold(t, 20, Options{})
	writer.publish(0, 5, 2)
	writer.checkpointRemote()
	r.SetRemote(r.freshServer())
	wantError(t, check(r, 0, 1, 1), graft.ErrGone)
	r.expect(5, 15, 1)
	must(t, r.Pull(t.Context(), 0))
	r.expect(0, 5, 2)
}
