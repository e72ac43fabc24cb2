//go:build linux

package fusedev

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Once the daemon has read a request, the caller cannot exit before the reply, not even on
// SIGKILL. The kernel sends one INTERRUPT, at the caller's first signal, and does not say
// which signal that was. So from then on the daemon polls /proc for a pending SIGKILL.

// killCheckInterval is how often the waiting callers are checked.
const killCheckInterval = 50 * time.Millisecond

// A Caller is the thread behind a request.
type Caller struct {
	conn        *Conn
	unique      uint64
	thread      int // zero if the thread is outside this pid namespace
	isRead      bool
	interrupted <-chan struct{}
}

// Caller returns the caller of a request. Its arguments are the first two arguments of a
// fuse.RawFileSystem method.
func (c *Conn) Caller(interrupted <-chan struct{}, h *fuse.InHeader) Caller {
	return Caller{c, h.Unique, int(h.Pid), h.Opcode == opRead, interrupted}
}

// OnKill arranges for f to be called if the caller is killed before stop is called. If
// that happened, stop waits for f to return, and reports true.
func (c Caller) OnKill(f func()) (stop func() (killed bool)) {
	w := &killWatch{caller: c, onKill: f}
	c.conn.killWatcher.add(w)
	return func() bool {
		if c.conn.killWatcher.remove(w) {
			return false
		}
		w.handled.Wait()
		return true
	}
}

// ReplyInterrupted replies to the request with EINTR at once. The kernel then ignores the real
// reply and sends further requests, so the request's handler must not change anything
// after this.
func (c Caller) ReplyInterrupted() {
	reply := make([]byte, outHeaderSize)
	*view[fuse.OutHeader](reply) = fuse.OutHeader{Length: uint32(outHeaderSize), Status: -int32(unix.EINTR), Unique: c.unique}
	_ = c.conn.send(reply) // it fails only once the mount is gone
}

func (c Caller) killed() bool {
	if c.thread == 0 {
		return false
	}
	select {
	case <-c.interrupted:
		return isKilled("/proc/" + strconv.Itoa(c.thread))
	default:
		// A read-ahead request can outlive its thread, and it keeps the file open and its
		// pages locked. Failing it is harmless: any other program that wants those pages
		// requests them again.
		return c.isRead && errors.Is(unix.Kill(c.thread, 0), unix.ESRCH)
	}
}

// A killWatch is one call of OnKill.
type killWatch struct {
	caller  Caller
	onKill  func()
	handled sync.WaitGroup
}

// A killWatcher checks the callers of all active killWatches. It uses one timer for all of
// them, so that a watch costs a short request almost nothing.
type killWatcher struct {
	mu    sync.Mutex // guards the fields below
	all   map[*killWatch]struct{}
	armed bool
}

func (s *killWatcher) add(w *killWatch) {
	w.handled.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[*killWatch]struct{}{}
	}
	s.all[w] = struct{}{}
	if !s.armed {
		s.armed = true
		time.AfterFunc(killCheckInterval, s.check)
	}
}

// remove reports whether the watch was still active.
func (s *killWatcher) remove(w *killWatch) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, found := s.all[w]
	delete(s.all, w)
	return found
}

func (s *killWatcher) check() {
	s.mu.Lock()
	all := slices.Collect(maps.Keys(s.all))
	s.armed = len(all) > 0
	if s.armed {
		time.AfterFunc(killCheckInterval, s.check)
	}
	s.mu.Unlock()
	for _, w := range all {
		if w.caller.killed() && s.remove(w) {
			w.onKill()
			w.handled.Done()
		}
	}
}
