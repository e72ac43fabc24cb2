//go:build linux

// Package inotify reports the next write to a file.
package inotify

import (
	"encoding/binary"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// shared serves the whole process, because Linux allows each user only a few
// inotify instances.
var shared = watcher{callbacks: map[int]func(){}}

type watcher struct {
	mu        sync.Mutex     // guards the fields below
	events    *os.File       // the inotify instance; nil until first needed
	fd        int            // the descriptor of events
	callbacks map[int]func() // by watch descriptor
}

// OnNextWrite arranges for callback to run once, in a new goroutine, when f is
// next written or is deleted. It replaces an earlier callback for the same file.
// It reports whether the watch could be set; the caller must poll if not.
func OnNextWrite(f *os.File, callback func()) bool { return shared.add(f, callback) }

func (w *watcher) add(f *os.File, callback func()) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.events == nil {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		if err != nil {
			return false
		}
		w.fd = fd
		w.events = os.NewFile(uintptr(fd), "inotify")
		go w.readEvents()
	}
	watch, err := unix.InotifyAddWatch(w.fd, "/proc/self/fd/"+strconv.Itoa(int(f.Fd())), unix.IN_MODIFY|unix.IN_ONESHOT)
	if err == nil {
		w.callbacks[watch] = callback
	}
	return err == nil
}

func (w *watcher) readEvents() {
	var event [unix.SizeofInotifyEvent]byte // only events of directories carry a name as well
	for {
		if _, err := w.events.Read(event[:]); err != nil {
			return // callers also poll slowly, so they still notice writes
		}
		watch := int(int32(binary.NativeEndian.Uint32(event[:])))
		w.mu.Lock()
		if callback := w.callbacks[watch]; callback != nil {
			delete(w.callbacks, watch)
			go callback()
		}
		w.mu.Unlock()
	}
}
