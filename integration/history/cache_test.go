package history

import (
	"fmt"
	"testing"

	h "graft/integration/harness"
)

// A short run has a smaller cache, but allows the same overhead beyond it.
var (
	cacheSize = h.Scale[int64](8*h.MiB, 64*h.MiB)
	diskLimit = cacheSize + 136*h.MiB
)

func withCache(t *testing.T, remote *h.Remote, size int64, flags ...string) *h.Mount {
	t.Helper()
	c := h.NewClient(t, remote)
	c.Env = append(c.Env, fmt.Sprint("GRAFT_CACHE_SIZE=", size))
	return c.NewMount(remote, "v", h.TempDir(t), append(flags, "--create")...)
}

func awaitDiskUsage(t *testing.T, dir string, limit int64) {
	t.Helper()
	h.Eventually(t, func() error {
		if used := h.DiskUsage(dir); used >= limit {
			return fmt.Errorf("%s takes %d MiB, want under %d", dir, used/h.MiB, limit/h.MiB)
		}
		return nil
	})
}

func TestReadingKeepsToTheCacheSize(t *testing.T) {
	t.Parallel()
	size := h.Scale[int64](180*h.MiB, h.GiB)
	writer := withCache(t, h.DirRemote(t), cacheSize)
	h.WriteNoise(t, writer.File, 1, size)
	writer.Push()
	reader := withCache(t, writer.Remote, cacheSize)
	h.WantNoise(t, reader.File, 1, size)
	awaitDiskUsage(t, reader.Client.DataDir, diskLimit)
	awaitDiskUsage(t, writer.Client.DataDir, diskLimit)
	h.DropCache(t, writer.File)
	h.WantNoise(t, writer.File, 1, size)
}

func TestRewritingKeepsToTheCacheSize(t *testing.T) {
	t.Parallel()
	m := withCache(t, h.DirRemote(t), cacheSize)
	rounds := h.Scale[uint64](20, 500)
	for round := range rounds {
		h.WriteNoise(t, m.File, round+1, 10*h.MiB)
	}
	m.Push()
	awaitDiskUsage(t, m.Client.DataDir, diskLimit)
	m.Crash()
	h.WantNoise(t, m.File, rounds, 10*h.MiB)
}

func TestUnpushedPagesAreNeverEvicted(t *testing.T) {
	t.Parallel()
	const size = 80 * h.MiB
	m := withCache(t, h.ServerRemote(t), h.MiB)
	m.Remote.Stop()
	h.WriteNoise(t, m.File, 1, size)
	m.AwaitState("offline")
	m.Crash()
	h.WantNoise(t, m.File, 1, size)
	m.Remote.Restart()
	h.WantNoise(t, m.FileOnNewClient(), 1, size)
}

func TestHydratedVolumeWorksOffline(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		content := h.Random(1, 8*h.MiB)
		writer := h.NewMount(t, remote)
		h.WriteFile(t, writer.File, content)
		writer.Push()
		m := withCache(t, remote, h.MiB, "--poll", "20ms")
		m.Do("hydrate")

		news := h.Random(2, 3*h.MiB)
		h.WriteAt(t, writer.File, 7*h.MiB, news)
		content = append(content[:7*h.MiB], news...)
		writer.Push()
		m.Client.Await(m.Volume, "whole", func(s h.Status) bool {
			return s.RemoteLSN == 2 && s.CachedBytes >= int64(len(content))
		})

		remote.Stop()
		m.Remount()
		h.WantFile(t, m.File, content)
		remote.Restart()
		m.Do("hydrate", "--release")
		m.Client.Await(m.Volume, "evicted", func(s h.Status) bool { return s.CachedBytes < int64(len(content)) })
	})
}

func TestServerCacheDropsTheLeastRecentlyUsed(t *testing.T) {
	t.Parallel()
	const size, limit = 3 * h.MiB, 8 * h.MiB
	store, proxy := h.ProxiedS3Remote(t)
	direct := h.NewClient(t, store)
	for seed, name := range []string{"a", "b", "c"} {
		h.WriteNoise(t, direct.Mount(name, "--create"), uint64(seed), size)
		direct.OK("unmount", name)
	}
	cache := h.TempDir(t)
	c := h.NewClient(t, h.StartServer(t, store, "--cache-dir", cache, "--cache-size", fmt.Sprint(limit)).Remote())
	for i, step := range []struct {
		name   string
		cached bool
	}{{"a", false}, {"b", false}, {"a", true}, {"c", false}, {"a", true}, {"b", false}} {
		requests := segmentRequests(proxy)
		c.OK("export", step.name, h.TempDir(t)+"/out")
		h.Equal(t, fmt.Sprintf("read %d, of %s, is from the cache", i, step.name), requests.Load() == 0, step.cached)
		awaitDiskUsage(t, cache, limit+limit/10)
	}
}
