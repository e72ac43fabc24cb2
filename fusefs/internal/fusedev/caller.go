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

// Once the daemon has read a request, not even SIGKILL ends its caller before the
// answer. The kernel sends one INTERRUPT, at the first signal, and does not say
// which that was. So from then on the caller is watched for a pending SIGKILL.

// killCheckEvery is how often the callers that wait are looked at.
const killCheckEvery = 50 * time.Millisecond

// A Caller is the thread behind a request.
type Caller struct {
	conn        *Conn
	unique      uint64
	thread      int // zero where this process cannot see it
	reads       bool
	interrupted <-chan struct{}
}

// Caller takes the first two arguments of a file system's method.
func (c *Conn) Caller(interrupted <-chan struct{}, h *fuse.InHeader) Caller {
	return Caller{c, h.Unique, int(h.Pid), h.Opcode == opRead, interrupted}
}

// OnKill has f called if the caller is killed before stop is called. Stop reports
// whether that came about, and then waits for f.
func (c Caller) OnKill(f func()) (stop func() (killed bool)) {
	w := &wait{caller: c, onKill: f}
	c.conn.waits.add(w)
	return func() bool {
		if c.conn.waits.remove(w) {
			return false
		}
		w.handled.Wait()
		return true
	}
}

// Dismiss answers with EINTR now. The kernel ignores the request's own answer,
// and goes on to other requests, so this one must change nothing any more.
func (c Caller) Dismiss() {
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
		// Read-ahead outlives its thread, and keeps the file open and its pages locked.
		// If it fails, whoever else wants those pages asks for them again.
		return c.reads && errors.Is(unix.Kill(c.thread, 0), unix.ESRCH)
	}
}

type wait struct {
	caller  Caller
	onKill  func()
	handled sync.WaitGroup
}

// waits are the calls of OnKill that are in force. They share one timer, so that
// a quick request pays next to nothing.
type waits struct {
	mu    sync.Mutex // guards the rest
	all   map[*wait]struct{}
	armed bool
}

func (s *waits) add(w *wait) {
	w.handled.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[*wait]struct{}{}
	}
	s.all[w] = struct{}{}
	if !s.armed {
		s.armed = true
		time.AfterFunc(killCheckEvery, s.check)
	}
}

// remove reports whether the wait was still in force.
func (s *waits) remove(w *wait) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, found := s.all[w]
	delete(s.all, w)
	return found
}

func (s *waits) check() {
	s.mu.Lock()
	all := slices.Collect(maps.Keys(s.all))
	s.armed = len(all) > 0
	if s.armed {
		time.AfterFunc(killCheckEvery, s.check)
	}
	s.mu.Unlock()
	for _, w := range all {
		if w.caller.killed() && s.remove(w) {
			w.onKill()
			w.handled.Done()
		}
	}
}
