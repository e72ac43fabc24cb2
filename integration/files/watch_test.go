package files

import (
	"encoding/binary"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

func TestPullGivesAnInotifyEvent(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	follower := m.OnNewClient("--read-only")
	for _, watched := range []string{follower.Path, follower.File} {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		h.Must(t, err)
		events := os.NewFile(uintptr(fd), "inotify")
		defer events.Close()
		_, err = unix.InotifyAddWatch(fd, watched, unix.IN_MODIFY)
		h.Must(t, err)

		h.WriteFile(t, m.File, []byte(watched))
		m.Push()
		h.Must(t, events.SetReadDeadline(time.Now().Add(h.WaitTimeout)))
		event := make([]byte, h.Page)
		_, err = events.Read(event)
		h.Must(t, err)
		h.Equal(t, "the event", binary.NativeEndian.Uint32(event[4:]), unix.IN_MODIFY)
		h.WantFile(t, follower.File, []byte(watched))
	}
}
