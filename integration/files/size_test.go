package files

import (
	"os"
	"testing"

	h "graft/integration/harness"
)

func TestSparseTebibyteCostsItsPages(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := h.NewMount(t, remote)
		h.WriteAt(t, m.File, 0, []byte("x"))
		m.Push()
		small := h.DiskUsage(m.Client.DataDir)

		h.Must(t, os.Truncate(m.File, h.TiB))
		places := []int64{0, 5*h.GiB + 17, 700 * h.GiB, h.TiB - h.Page}
		for _, at := range places {
			h.WriteAt(t, m.File, at, h.Random(uint64(at), h.Page))
		}
		m.Push()

		other := m.OnNewClient()
		for _, at := range places {
			h.Must(t, h.Diff(h.ReadAt(t, other.File, at, h.Page), h.Random(uint64(at), h.Page)))
		}
		h.Must(t, h.Diff(h.ReadAt(t, other.File, 300*h.GiB, h.MiB), make([]byte, h.MiB)))
		status := other.Status()
		h.Equal(t, "size", status.SizeBytes, h.TiB)
		for what, bytes := range map[string]int64{
			"the remote":                  h.DiskUsage(remote.Objects),
			"the download":                status.FetchedBytes,
			"the writer's data directory": h.DiskUsage(m.Client.DataDir) - small,
			"the reader's data directory": h.DiskUsage(other.Client.DataDir) - small,
		} {
			if bytes > h.MiB {
				t.Errorf("five pages take %d bytes of %s", bytes, what)
			}
		}
	})
}

func TestLargeTransactionSpills(t *testing.T) {
	t.Parallel()
	const limit = 300 * h.MiB
	size := h.Scale[int64](limit+20*h.MiB, 2*h.GiB)
	m := h.NewMount(t, h.DirRemote(t))
	h.Equal(t, "commits", m.Commits(func() { h.WriteNoise(t, m.File, 1, size) }), 1)
	m.Push()
	if peak := m.Client.PeakMemory(); peak > limit {
		t.Errorf("a transaction of %d MiB took the daemon to %d MiB", size/h.MiB, peak/h.MiB)
	}
	h.WantNoise(t, m.OnNewClient().File, 1, size)
}
