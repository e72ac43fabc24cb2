package history

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// segmentRequests counts the requests for segments from now on.
func segmentRequests(proxy *s3test.Proxy) *atomic.Int64 {
	var count atomic.Int64
	proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if strings.Contains(r.Key, "segments/") {
			count.Add(1)
		}
		return s3test.None
	})
	return &count
}

// overwrite pushes that many overwrites of random halves of the volume, and returns its content.
func overwrite(t *testing.T, m *h.Mount, size, times int) []byte {
	t.Helper()
	random := rand.New(h.Noise(h.Seed(t)))
	content := h.Random(0, size)
	h.WriteFile(t, m.File, content)
	for range times {
		at := random.IntN(size / 2)
		data := h.Random(random.Uint64(), size/2)
		copy(content[at:], data)
		h.WriteAt(t, m.File, int64(at), data)
		m.Push()
	}
	return content
}

func checkGarbageCollected(remote *h.Remote, live int) error {
	if stored := h.DiskUsage(remote.Objects); stored*10 >= int64(live)*13 {
		return fmt.Errorf("the remote holds %d bytes for %d live ones", stored, live)
	}
	return nil
}

func TestCheckpointAndGCBoundTheRemote(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := h.NewMount(t, remote, "--sync", "off")
		content := overwrite(t, m, h.Scale(h.MiB, 64*h.MiB), 50)
		reader := m.OnNewClient("--sync", "off")
		h.ReadAt(t, reader.File, 0, 1) // caches an index of the segments that are about to be deleted

		m.Do("checkpoint")
		stored := h.DiskUsage(remote.Objects + "/segments")
		m.Client.OK("gc", "--grace", "0s", "--dry-run")
		m.Client.OK("gc")
		h.Equal(t, "bytes of segments within the grace", h.DiskUsage(remote.Objects+"/segments"), stored)
		h.Mentions(t, m.Client.Run("gc", "--grace", "0s").Stderr, "writ")
		h.Must(t, checkGarbageCollected(remote, len(content)))

		h.WantFile(t, reader.File, content)
		m.WantEverywhere(content)
		m.Do("verify")
		for _, command := range [][]string{{"mount", h.TempDir(t)}, {"fork"}, {"restore"}, {"export", "-"}} {
			h.Mentions(t, m.Fails(1, command[0], append(command[1:], "--at", "7")...), "50")
		}
	})
}

func TestServerCollectsByItself(t *testing.T) {
	t.Parallel()
	store := h.DirRemote(t)
	m := h.NewMount(t, store, "--sync", "off")
	content := overwrite(t, m, h.MiB, 10)
	h.StartServer(t, store, "--keep", "1s", "--grace", "0s")
	h.Eventually(t, func() error { return checkGarbageCollected(store, len(content)) })
	m.WantEverywhere(content)
}

func TestClientThatWasIdleDuringGC(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := versions(t, remote, 1)
		idle := m.OnNewClient("--sync", "off")
		busy := m.OnNewClient("--sync", "off")
		h.WantFile(t, idle.File, version(1))
		h.WriteFile(t, busy.File, []byte("written asleep"))
		for lsn := 2; lsn <= 5; lsn++ {
			h.WriteFile(t, m.File, version(lsn))
			m.Push()
		}
		m.Do("checkpoint")
		m.Client.OK("gc", "--grace", "0s")

		// Garbage collection has deleted the commit at busy's next LSN. If busy writes
		// its own commit there, no client may take that for the volume's history.
		busy.Fails(3, "push")
		idle.Pull()
		h.WantFile(t, idle.File, version(5))
		m.WantEverywhere(version(5))
		h.Equal(t, "commits kept", len(m.Client.Log(m.Volume)), 1)

		saved := busy.Do("resolve", "--reset")
		h.WantFile(t, busy.File, version(5))
		h.WantFile(t, remote.Mount(t, saved), []byte("written asleep"))
	})
}

func TestGCBesideWritersReadersAndForks(t *testing.T) {
	t.Parallel()
	random := rand.New(h.Noise(h.Seed(t)))
	m := h.NewMount(t, h.DirRemote(t), "--push-interval", "10ms")
	h.CreateBank(t, m.File, "pragma journal_mode = wal")
	m.Push()
	reader := h.BankReader(t, m.OnNewClient().File, "")
	writer := h.BankWriter(t, m.File, "", 1)
	operator := h.NewClient(t, m.Remote)
	var forks []string
	for range h.Scale(4, 100) {
		writer.Transfer(30)
		killed := h.Start(t, operator.Command("gc", "--keep", "0s", "--grace", "1h"))
		whole := h.Start(t, operator.Command("gc", "--keep", "0s", "--grace", "1h"))
		forks = append(forks, operator.OK("fork", m.Volume))
		time.Sleep(time.Duration(random.Int64N(int64(20 * time.Millisecond))))
		killed.Kill()
		whole.Close()
		writer.Expect("done")
	}
	writer.Close()
	reader.AwaitStep(writer.Step())
	reader.Close()
	m.Push()
	operator.OK("gc", "--keep", "0s", "--grace", "0s")
	for _, volume := range append(forks, m.Volume) {
		h.AuditBank(t, operator.Mount(volume))
		operator.OK("verify", volume)
	}
}

func TestVerifyNamesRemoteDamage(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := versions(t, remote, 3)
		objects := func(pattern string) []string {
			paths := slices.DeleteFunc(slices.Sorted(maps.Keys(h.Files(remote.Objects))), func(path string) bool {
				return !strings.Contains(path, pattern)
			})
			h.Equal(t, "objects in "+pattern, len(paths), 3)
			return paths
		}
		segment := objects("/segments/")[2]
		entry := objects("/log/")[1]
		flip := func(path string) error {
			data := h.ReadFile(t, path)
			data[len(data)/2] ^= 4
			return os.WriteFile(path, data, 0o644)
		}
		for _, test := range []struct {
			path   string
			damage func(string) error
		}{
			{segment, flip},
			{segment, os.Remove},
			{entry, flip},
			{entry, os.Remove},
		} {
			backup := h.TempDir(t) + "/backup"
			h.Exec(t, "cp", "-a", test.path, backup)
			h.Must(t, test.damage(test.path))
			r := m.Client.Run("verify", m.Volume)
			h.Equal(t, "exit of verify", r.Code, 1)
			h.Mentions(t, r.Stdout+r.Stderr, filepath.Base(test.path))
			h.Exec(t, "cp", "-a", backup, test.path)
			m.Do("verify")
		}
	})
}

func TestLostPageIsEIO(t *testing.T) {
	t.Parallel()
	m := versions(t, h.DirRemote(t), 1)
	reader := m.OnNewClient("--sync", "off")
	h.WriteFile(t, m.File, version(4))
	m.Do("checkpoint")
	m.Client.OK("gc", "--grace", "0s")
	got, err := h.TryRead(t, reader.File)
	if err == nil || len(got) > 0 {
		t.Fatalf("read %d bytes of a version that is gone, with error %v", len(got), err)
	}
	reader.Pull()
	h.WantFile(t, reader.File, version(4))
}

func TestResolveBelowTheFloorSavesWhatExists(t *testing.T) {
	t.Parallel()
	m := versions(t, h.DirRemote(t), 2)
	stale := m.OnNewClient("--sync", "off") // never fetches the three other pages
	ours := h.Random(9, h.Page)
	h.WriteAt(t, stale.File, 0, ours)
	h.WriteFile(t, m.File, version(5))
	m.Do("checkpoint")
	m.Client.OK("gc", "--grace", "0s")
	stale.Fails(3, "push")

	r := stale.Client.Run("resolve", m.Volume, "--fork", "saved")
	h.Equal(t, "exit of resolve", r.Code, 0)
	h.Mentions(t, r.Stderr, fmt.Sprint(h.Page))
	saved, err := h.TryRead(t, m.Remote.Mount(t, "saved"))
	if err == nil {
		t.Error("the pages that are gone can be read")
	}
	h.Must(t, h.Diff(saved, ours))
}
