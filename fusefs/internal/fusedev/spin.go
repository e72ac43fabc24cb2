//go:build linux

package fusedev

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Putting a thread to sleep and waking it costs about as much as answering a request. So
// while requests follow each other closely, the reader spins: it polls the device for a
// short time before it sleeps.
const (
	// spinDuration is how long the reader spins for one request.
	spinDuration = 100 * time.Microsecond
	// After maxMisses waits in a row that were longer than spinDuration, the reader stops
	// spinning until a wait is short again.
	maxMisses = 3
	// If yielding the core takes longer than busyThreshold, other programs need the core,
	// and the reader pauses its spinning. Finding that out has delayed a request, so the
	// pause doubles from minPause to maxPause while the machine stays busy.
	busyThreshold = 500 * time.Microsecond
	minPause      = 10 * time.Millisecond
	maxPause      = 320 * time.Millisecond
)

// spinners counts the readers of all mounts that are spinning. They use at most half of
// the cores.
var (
	spinners    atomic.Int32
	maxSpinners = int32(runtime.GOMAXPROCS(0) / 2)
)

// A spinState is the recent history from which a reader decides whether to spin.
type spinState struct {
	// misses counts the waits in a row that were longer than spinDuration.
	misses int
	// pause is the length of the latest pause in spinning, and pausedUntil is its end.
	pause       time.Duration
	pausedUntil time.Time
}

func (s *spinState) pauseSpinning(now time.Time) {
	s.pause = min(2*s.pause, maxPause)
	if now.Sub(s.pausedUntil) > minPause {
		s.pause = minPause
	}
	s.pausedUntil = now.Add(s.pause)
}

// nextRequest waits for a request, and fails once the mount is gone. It spins only if idle
// is true, which means that no other request is being answered.
func (c *Conn) nextRequest(s *spinState, idle bool) (request, error) {
	began := time.Now()
	var r request
	var err error = unix.EAGAIN
	if s.misses < maxMisses && began.After(s.pausedUntil) && idle {
		r, err = c.spinForRequest(s, began)
	}
	// ENOENT means that the request was interrupted before it could be read.
	for errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOENT) {
		err = c.control(func(fd int) error {
			_, err := unix.Ppoll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, nil, nil)
			return err
		})
		if err == nil {
			r, err = c.receive()
		}
	}
	s.misses++
	if time.Since(began) < spinDuration {
		s.misses = 0
	}
	return r, err
}

// spinForRequest polls the device for up to spinDuration, and fails with EAGAIN if no
// request comes. Before each poll it yields the core to any thread that wants it.
func (c *Conn) spinForRequest(s *spinState, began time.Time) (request, error) {
	defer spinners.Add(-1)
	spinning := spinners.Add(1)
	if spinning > maxSpinners {
		return request{}, unix.EAGAIN
	}
	for last := began; ; {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		now := time.Now()
		if now.Sub(last) > busyThreshold {
			s.pauseSpinning(now)
		}
		r, err := c.receive()
		last = now
		if !errors.Is(err, unix.EAGAIN) || now.Sub(began) > spinDuration {
			return r, err
		}
	}
}
