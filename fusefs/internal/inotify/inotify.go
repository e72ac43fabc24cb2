//go:build linux

package fusefs

import (
	"encoding/binary"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// alarms tell of the next write to a file. All mounts share them, as a user may
// have few inotify instances.
var alarms = alarmSet{rings: map[int]func(){}}

type alarmSet struct {
	mu     sync.Mutex // guards the rest
	events *os.File
	fd     int
	rings  map[int]func() // by watch
}

// set has ring called once, when f is next written or is deleted. It reports
// whether that could be arranged.
func (a *alarmSet) set(f *os.File, ring func()) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.events == nil {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		if err != nil {
			return false
		}
		a.fd, a.events = fd, os.NewFile(uintptr(fd), "inotify")
		go a.listen()
	}
	watch, err := unix.InotifyAddWatch(a.fd, fdPath(f), unix.IN_MODIFY|unix.IN_ONESHOT)
	if err == nil {
		a.rings[watch] = ring
	}
	return err == nil
}

func (a *alarmSet) listen() {
	var event [unix.SizeofInotifyEvent]byte // a watch of a file gives no names
	for {
		if _, err := a.events.Read(event[:]); err != nil {
			return // the idle tick remains
		}
		watch := int(int32(binary.NativeEndian.Uint32(event[:])))
		a.mu.Lock()
		if ring := a.rings[watch]; ring != nil {
			delete(a.rings, watch)
			go ring()
		}
		a.mu.Unlock()
	}
}
