//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// A writer is who last opened the journal for writing. It is zero if unknown.
type writer struct{ thread, process int }

// become notes the thread's process, which cannot be found once it is dead.
func (w *writer) become(thread int) {
	if thread != w.thread || errors.Is(unix.Tgkill(w.process, thread, 0), unix.ESRCH) {
		*w = writer{}
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
		_, rest, _ := strings.Cut(string(status), "\nTgid:")
		var process int
		// The /proc at hand may be that of another namespace.
		if _, err := fmt.Sscan(rest, &process); err == nil && !errors.Is(unix.Tgkill(process, thread, 0), unix.ESRCH) {
			*w = writer{thread, process}
		}
	}
}

func (w *writer) dead() bool { return w.process != 0 && errors.Is(unix.Kill(w.process, 0), unix.ESRCH) }
