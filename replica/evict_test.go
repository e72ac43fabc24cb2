package replica

import (
	"bytes"
	"testing"

	"graft"
	"graft/remote"
)

var smallCache = Options{FileSize: 64 << 10, CacheSize: 256 << 10}

// scan reads each page once. It bypasses read-ahead, which could add pages to the
// cache after a Reclaim.
func (c *testClient) scan(first, count int, version byte) {
	c.t.Helper()
	for page := first + count - 8; page >= first; page -= 8 {
		c.local.mu.Lock()
		c.local.reads.add(uint64(page), uint64(page+8))
		c.local.mu.Unlock()
		got := make([]byte, 8*graft.PageSize)
		must(c.t, c.reader.readPages(c.local.locateOpenLocked, uint32(page), got))
		if !bytes.Equal(got, versionedPages(page, 8, version)) {
			c.t.Fatalf("wrong bytes in the pages from %d", page)
		}
		must(c.t, c.store.Reclaim())
	}
}

func TestEvictionKeepsToTheSizeAndKeepsPagesInUse(t *testing.T) {
	_, c := writerAndColdReader(t, 512, smallCache)
	for first := 480; first > 0; first -= 32 {
		c.expect(0, 4, 1)
		c.expectLocal(0, 4, 1)
		c.scan(first, 32, 1)
		c.expectLocal(0, 4, 1)
		if size := c.diskUse(); size > smallCache.CacheSize {
			t.Fatalf("the files hold %d bytes, and the cache may have %d", size, smallCache.CacheSize)
		}
	}
	if cached := c.Status().CachedBytes; cached < smallCache.CacheSize/2 {
		t.Errorf("only %d bytes are left in the cache", cached)
	}
}

func TestEvictionKeepsUnpushedPages(t *testing.T) {
	c := newTestClient(t, smallCache)
	c.fsyncAndPush(0, 200, 1)
	for page := 0; page < 200; page += 2 {
		c.fsync(page, 1, 2)
	}
	c.reclaim()
	for _, c := range []*testClient{c, c.afterPowerCut()} {
		for page := 0; page < 200; page += 2 {
			c.expectLocal(page, 1, 2)
		}
	}
	must(t, c.Push(t.Context(), nil))
	c.reclaim()
	if size := c.diskUse(); size > smallCache.CacheSize {
		t.Errorf("after the push the files hold %d bytes", size)
	}
}

func TestOverwrittenVersionsAreFreed(t *testing.T) {
	c := newTestClient(t, Options{FileSize: 64 << 10})
	for version := range byte(100) {
		c.fsync(0, 10, version+1)
		c.fsync(10+int(version), 1, 1)
	}
	c.reclaim()
	const live = 110 * graft.PageSize
	if size := c.diskUse(); size > (compactionRatio+1)*live {
		t.Errorf("the files hold %d bytes for %d live ones", size, live)
	}
	c.afterPowerCut().expectLocal(10, 100, 1)
}

func TestHydratedVolumeKeepsAllPages(t *testing.T) {
	writer, c := writerAndColdReader(t, 200, smallCache)
	must(t, c.Hydrate(t.Context(), nil))
	writer.fsyncAndPush(100, 150, 2)
	must(t, c.Pull(t.Context(), 0))
	must(t, c.Persist())
	for _, c := range []*testClient{c.afterPowerCut(), c} {
		c.reclaim()
		c.expectLocal(0, 100, 1)
		c.expectLocal(100, 150, 2)
	}
	must(t, c.Dehydrate())
	c.reclaim()
	if size := c.diskUse(); size > smallCache.CacheSize {
		t.Errorf("after Release the files hold %d bytes", size)
	}
}

// The remote never had a version from the middle of a squashed push.
func TestEvictionKeepsWhatOnlyAViewHas(t *testing.T) {
	c := newTestClient(t, Options{FileSize: 64 << 10, CacheSize: 1})
	c.fsync(0, 20, 1)
	view := c.View()
	c.fsyncAndPush(0, 20, 2)
	c.reclaim()
	must(t, checkPages(view, 0, 20, 1))
	view.Close()
	c.reclaim()
	if size := c.diskUse(); size > graft.PageSize {
		t.Errorf("after the view has closed the files hold %d bytes", size)
	}
}

func TestEvictionKeepsWhatACheckpointMayTake(t *testing.T) {
	for name, hold := range map[string]func(*testClient){
		"under a pull that is blocked": func(c *testClient) { c.write(30, 1, 3) },
		"in a conflict":                func(c *testClient) { c.fsync(30, 1, 3) },
	} {
		t.Run(name, func(t *testing.T) {
			writer, c := writerAndColdReader(t, 20, Options{FileSize: 64 << 10, CacheSize: 1})
			c.expect(0, 20, 1)
			hold(c)
			writer.fsyncAndPush(0, 5, 2)
			_ = c.puller.poll(t.Context(), remote.PullRequest{}) // fails if there is a conflict
			c.reclaim()
			writer.checkpointRemote()
			c.expectLocal(0, 5, 1)
			c.expect(5, 15, 1)
		})
	}
}

func TestPageBelowTheFloorIsAnErrorAndNoNewerVersion(t *testing.T) {
	writer, c := writerAndColdReader(t, 20, Options{})
	writer.fsyncAndPush(0, 5, 2)
	writer.checkpointRemote()
	c.SetRemote(c.freshServer())
	wantError(t, checkPages(c, 0, 1, 1), graft.ErrGone)
	c.expect(5, 15, 1)
	must(t, c.Pull(t.Context(), 0))
	c.expect(0, 5, 2)
}
