//go:build linux

package fusedev

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// One goroutine at a time, the reader, takes requests from the device. A lone
// caller sends nothing while it waits, so the reader answers it in person, and
// no other thread is woken. Where others may have something to send, it first
// hands its post to a new reader. If it is wrong about that, the watch relieves it.
const (
	// watchEvery is how often the watch looks at the reader. A request waits
	// behind another for twice this at the most.
	watchEvery = 2 * time.Millisecond
	// companyFor is for how many requests a sign of several callers counts.
	companyFor = 16
)

// A crew is the goroutines of a connection.
type crew struct {
	all     sync.WaitGroup
	working atomic.Int32 // requests that are being answered
	// pace passes from each reader to the next.
	pace pace

	mu sync.Mutex // guards the rest
	// job numbers the requests. The reader is at work on it if away is set.
	job  uint64
	away bool

	watch   *time.Timer
	armed   bool
	watched uint64 // the job at the last look

	caller  uint32 // the thread that sent the last request
	company int    // for how many more requests others are expected
	readEnd uint64 // of the last read
	awaited int    // messages that the daemon itself waits for
}

// Serve answers requests until the mount is gone and all of them are over.
func (c *Conn) Serve() {
	c.crew.all.Go(c.read)
	c.crew.all.Wait()
	_ = c.file.Close() // nothing is buffered
}

// read is the reader, until it hands over or is relieved.
func (c *Conn) read() {
	for reading := true; reading; {
		r, err := c.next(&c.crew.pace, c.crew.working.Load() == 0)
		if err != nil {
			if !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ECONNABORTED) {
				c.log.Error("cannot read from the FUSE device", "err", err)
			}
			c.retrievals.end()
			return
		}
		if r.header().Opcode == opRelease && c.released != nil {
			c.released(view[fuse.ReleaseIn](r.in).Fh)
		}
		job := c.begin(r)
		reply := c.answer(r)
		c.crew.working.Add(-1)
		if len(reply) > 0 {
			// ENOENT says that the caller has stopped waiting.
			if err := c.send(reply); err != nil && !errors.Is(err, unix.ENOENT) {
				c.log.Debug("cannot reply to the kernel", "opcode", r.header().Opcode, "err", err)
			}
		}
		r.free()
		reading = c.crew.resume(job)
	}
}

// begin takes the reader off the device, and leaves another or the watch there.
func (c *Conn) begin(r request) (job uint64) {
	w := &c.crew
	overlaps := w.working.Add(1) > 1
	w.mu.Lock()
	defer w.mu.Unlock()
	w.job, w.away = w.job+1, true
	if r.mayWait() && w.expectsMoreLocked(r, overlaps) {
		c.relieveLocked()
	} else if !w.armed {
		if w.armed, w.watched = true, w.job; w.watch == nil {
			w.watch = time.AfterFunc(watchEvery, c.look)
		} else {
			w.watch.Reset(watchEvery)
		}
	}
	return w.job
}

// expectsMoreLocked reports whether another request may come before r is over.
func (w *crew) expectsMoreLocked(r request, overlaps bool) bool {
	h := r.header()
	if h.Opcode == opRelease { // its caller has gone on, so it is no sign of a second one
		return w.awaited > 0
	}
	if h.Opcode == opRead {
		// The kernel's read-ahead overlaps too, and gains nothing by company.
		read := view[fuse.ReadIn](r.in)
		overlaps = overlaps && read.Offset != w.readEnd
		w.readEnd = read.Offset + uint64(read.Size)
	}
	if w.company = max(w.company-1, 0); overlaps || h.Pid != w.caller {
		w.caller, w.company = h.Pid, companyFor
	}
	return w.awaited > 0 || w.company > 0
}

// resume reports whether the goroutine that did the job is still the reader.
func (w *crew) resume(job uint64) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.job != job || !w.away {
		return false
	}
	w.away = false
	return true
}

// relieveLocked starts a new reader, if the present one is at work.
func (c *Conn) relieveLocked() {
	if c.crew.away {
		c.crew.away = false
		c.crew.all.Go(c.read)
	}
}

// look is the watch. It ends when no request has come since its last look.
func (c *Conn) look() {
	w := &c.crew
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.armed = w.watched != w.job; !w.armed {
		c.relieveLocked()
		return
	}
	w.watched = w.job
	w.watch.Reset(watchEvery)
}

// expect keeps a reader on the device until done is called.
func (c *Conn) expect() (done func()) {
	w := &c.crew
	w.mu.Lock()
	defer w.mu.Unlock()
	w.awaited++
	c.relieveLocked()
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.awaited--
	}
}
