package files

import (
	"testing"

	h "graft/integration/harness"
)

func TestWritesGoOnOffline(t *testing.T) {
	t.Parallel()
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		m := h.NewMount(t, remote)
		want := h.Random(0, h.Page)
		h.WriteFile(t, m.File, want)
		m.Push()
		writeOffline := func() {
			remote.Stop()
			for range 3 {
				page := h.Random(uint64(len(want)), h.Page)
				h.WriteAt(t, m.File, int64(len(want)), page)
				want = append(want, page...)
			}
			if s := m.AwaitState("offline"); s.UnpushedCommits != 3 || s.LastError == "" {
				t.Fatalf("want 3 unpushed commits and the error: %+v", s)
			}
		}
		comeBack := func() {
			remote.Restart()
			if s := m.AwaitState("synced"); s.UnpushedCommits != 0 || s.LastError != "" {
				t.Fatalf("want nothing unpushed and no error: %+v", s)
			}
			h.WantFile(t, m.OnNewClient().File, want)
		}

		writeOffline()
		m.Fails(1, "push", "--timeout", "200ms")
		comeBack()

		writeOffline()
		m.Crash()
		h.WantFile(t, m.File, want)
		h.Equal(t, "unpushed commits after a restart", m.AwaitState("offline").UnpushedCommits, 3)
		comeBack()
	})
}

func TestPushFinishesAfterUnmount(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.ServerRemote(t))
	m.Remote.Stop()
	h.WriteFile(t, m.File, []byte("written offline"))
	m.Do("unmount", "--timeout", "100ms")
	m.Remote.Restart()
	h.AwaitFile(t, m.OnNewClient().File, []byte("written offline"))
}
