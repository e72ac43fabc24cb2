//go:build linux

package fusedev

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	// watchdogInterval is how often the watchdog checks the reader. A request waits
	// behind another request for at most twice this time.
	watchdogInterval = 2 * time.Millisecond
	// concurrencyWindow is the number of requests for which concurrent callers are
	// expected after the last sign of them.
	concurrencyWindow = 16
)

// A readerPool decides when a connection needs another goroutine.
//
// One goroutine at a time, the reader, takes requests from the device. A single
// caller sends nothing while it waits, so the reader answers the request itself,
// and no other thread is woken. If concurrent requests are likely, the pool first
// starts a new reader. Otherwise a watchdog timer starts one if the answer takes
// long. A goroutine that has been replaced as the reader ends after its answer.
type readerPool struct {
	// read is the function that each reader runs.
	read       func()
	goroutines sync.WaitGroup
	// answering counts the requests that are being answered.
	answering atomic.Int32

	mu sync.Mutex // guards the fields below
	// lastRequest is the number of the latest request.
	lastRequest uint64
	// readerBusy is true while the reader is answering that request, so that nobody
	// reads the device.
	readerBusy bool

	watchdog      *time.Timer
	watchdogArmed bool
	// watchedRequest is the value of lastRequest when the watchdog was last set.
	watchedRequest uint64

	// lastCaller is the thread that sent the latest request that may block.
	lastCaller uint32
	// concurrentFor is the number of further requests for which concurrent callers
	// are expected.
	concurrentFor int
	// lastReadEnd is the file offset at which the latest READ ended.
	lastReadEnd uint64
	// awaitedMessages counts the kernel's messages that the daemon itself is waiting for.
	awaitedMessages int
}

// run starts the first reader, and returns when all goroutines have ended.
func (p *readerPool) run() {
	p.goroutines.Go(p.read)
	p.goroutines.Wait()
}

// beginRequest is called by the reader before it answers a request. It starts a new
// reader or arms the watchdog, and returns the request's number.
func (p *readerPool) beginRequest(r request) uint64 {
	overlaps := p.answering.Add(1) > 1
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastRequest++
	p.readerBusy = true
	if r.mayBlock() {
		p.observeCallerLocked(r, overlaps)
	}
	if r.mayBlock() && p.expectsConcurrentRequestLocked(r) {
		p.replaceBusyReaderLocked()
	} else if !p.watchdogArmed {
		p.armWatchdogLocked()
	}
	return p.lastRequest
}

// observeCallerLocked looks for signs of concurrent callers: a request that
// overlaps another, or a change of the calling thread.
func (p *readerPool) observeCallerLocked(r request, overlaps bool) {
	h := r.header()
	if h.Opcode == opRelease {
		return // RELEASE is asynchronous, so it may overlap its own caller's next request
	}
	if h.Opcode == opRead {
		// The kernel's sequential read-ahead overlaps too, but gains nothing from more readers.
		read := view[fuse.ReadIn](r.in)
		overlaps = overlaps && read.Offset != p.lastReadEnd
		p.lastReadEnd = read.Offset + uint64(read.Size)
	}
	p.concurrentFor = max(p.concurrentFor-1, 0)
	if overlaps || h.Pid != p.lastCaller {
		p.lastCaller = h.Pid
		p.concurrentFor = concurrencyWindow
	}
}

// expectsConcurrentRequestLocked reports whether another request is likely to arrive
// before r is answered.
func (p *readerPool) expectsConcurrentRequestLocked(r request) bool {
	return p.awaitedMessages > 0 || r.header().Opcode != opRelease && p.concurrentFor > 0
}

// resumeReading is called after a request is answered. It reports whether the
// calling goroutine is still the reader.
func (p *readerPool) resumeReading(requestNumber uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lastRequest != requestNumber || !p.readerBusy {
		return false
	}
	p.readerBusy = false
	return true
}

func (p *readerPool) replaceBusyReaderLocked() {
	if p.readerBusy {
		p.readerBusy = false
		p.goroutines.Go(p.read)
	}
}

func (p *readerPool) armWatchdogLocked() {
	p.watchdogArmed = true
	p.watchedRequest = p.lastRequest
	if p.watchdog == nil {
		p.watchdog = time.AfterFunc(watchdogInterval, p.runWatchdog)
	} else {
		p.watchdog.Reset(watchdogInterval)
	}
}

// runWatchdog sets the timer again while requests keep arriving. If none has arrived
// for an interval, the mount is idle or the reader is stuck in an answer.
func (p *readerPool) runWatchdog() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.watchedRequest != p.lastRequest {
		p.armWatchdogLocked()
		return
	}
	p.watchdogArmed = false
	p.replaceBusyReaderLocked()
}

// awaitMessage keeps a reader on the device until done is called. The daemon uses it
// while it waits for a message from the kernel.
func (p *readerPool) awaitMessage() (done func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.awaitedMessages++
	p.replaceBusyReaderLocked()
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.awaitedMessages--
	}
}
