//go:build linux

package fusedev

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Falling asleep and being woken costs about as much as a request does. So
// while requests follow each other closely, the reader stays awake for the next.
const (
	// linger is how long it does so.
	linger = 100 * time.Microsecond
	// mostMisses is after how many longer waits in a row it stops, until one
	// is short again.
	mostMisses = 3
	// A reader that gave way and got its core back only after crowdedOut has
	// found the machine busy, and takes a rest from lingering. Finding that out
	// has held a request up, so rests double while the machine stays busy.
	crowdedOut = 500 * time.Microsecond
	leastRest  = 10 * time.Millisecond
	mostRest   = 320 * time.Millisecond
)

// lingerers counts the readers of all mounts that are awake for nothing.
// They leave half the cores alone.
var (
	lingerers     atomic.Int32
	mostLingerers = int32(runtime.GOMAXPROCS(0) / 2)
)

// A pace is what a reader has learnt of when requests come.
type pace struct {
	// misses is how many waits in a row were longer than linger.
	misses    int
	rest      time.Duration
	restUntil time.Time
}

func (p *pace) takeRest(now time.Time) {
	if p.rest = min(2*p.rest, mostRest); now.Sub(p.restUntil) > leastRest {
		p.rest = leastRest
	}
	p.restUntil = now.Add(p.rest)
}

// next waits for a request. It fails once the mount is gone. Alone says that
// no other request is being answered.
func (c *Conn) next(p *pace, alone bool) (request, error) {
	began := time.Now()
	r, err := request{}, error(unix.EAGAIN)
	if p.misses < mostMisses && began.After(p.restUntil) && alone {
		r, err = c.lingerFor(p, began)
	}
	// ENOENT is a request that its caller took back.
	for errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOENT) {
		err = c.control(func(fd int) error {
			_, err := unix.Ppoll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, nil, nil)
			return err
		})
		if err == nil {
			r, err = c.receive()
		}
	}
	if p.misses++; time.Since(began) < linger {
		p.misses = 0
	}
	return r, err
}

// lingerFor tries for a request until linger is over. It gives its core to any
// thread that wants it.
func (c *Conn) lingerFor(p *pace, began time.Time) (request, error) {
	defer lingerers.Add(-1)
	if lingerers.Add(1) > mostLingerers {
		return request{}, unix.EAGAIN
	}
	for last := began; ; {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		now := time.Now()
		if now.Sub(last) > crowdedOut {
			p.takeRest(now)
		}
		r, err := c.receive()
		if last = now; !errors.Is(err, unix.EAGAIN) || now.Sub(began) > linger {
			return r, err
		}
	}
}
