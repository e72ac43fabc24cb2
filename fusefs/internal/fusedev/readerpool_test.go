//go:build linux

package fusedev

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

func requestFrom(thread, opcode uint32) request {
	r := request{in: make([]byte, 256)}
	r.header().Opcode = opcode
	r.header().Pid = thread
	return r
}

// A testPool counts the readers that its pool starts. The test plays the reader.
type testPool struct {
	pool    readerPool
	started atomic.Int32
}

// newSingleCallerPool returns a pool that has seen only thread 1 for a while.
func newSingleCallerPool() *testPool {
	p := &testPool{}
	p.pool.read = func() { p.started.Add(1) }
	for range concurrencyWindow + 1 {
		p.answerAtOnce(requestFrom(1, opReadDir))
	}
	p.newReaders()
	return p
}

// answerAtOnce reports whether the goroutine is still the reader afterwards.
func (p *testPool) answerAtOnce(r request) bool {
	number := p.pool.beginRequest(r)
	p.pool.answering.Add(-1)
	return p.pool.resumeReading(number)
}

func (p *testPool) newReaders() int32 {
	synctest.Wait()
	return p.started.Swap(0)
}

func TestASingleCallerIsAnsweredByOneGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newSingleCallerPool()
		for range 100 {
			if !p.answerAtOnce(requestFrom(1, opReadDir)) || !p.answerAtOnce(requestFrom(0, opRelease)) {
				t.Fatal("the reader was replaced")
			}
			time.Sleep(watchdogInterval / 3)
		}
		time.Sleep(3 * watchdogInterval)
		if n := p.newReaders(); n != 0 {
			t.Errorf("%d readers were started", n)
		}
	})
}

func TestASecondCallerStartsAReaderAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newSingleCallerPool()
		stillReader := p.answerAtOnce(requestFrom(2, opReadDir))
		if n := p.newReaders(); stillReader || n != 1 {
			t.Errorf("%d readers were started, and the old one goes on: %v", n, stillReader)
		}
	})
}

func TestTheWatchdogReplacesABlockedReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newSingleCallerPool()
		number := p.pool.beginRequest(requestFrom(1, opReadDir))
		time.Sleep(2 * watchdogInterval)
		if n := p.newReaders(); n != 1 {
			t.Errorf("%d readers were started, want 1", n)
		}
		if p.pool.resumeReading(number) {
			t.Error("two goroutines read the device")
		}
	})
}

func TestAwaitingAMessageReplacesABusyReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newSingleCallerPool()
		p.pool.beginRequest(requestFrom(1, opReadDir))
		defer p.pool.awaitMessage()()
		if n := p.newReaders(); n != 1 {
			t.Errorf("%d readers were started, want 1", n)
		}
	})
}

func TestOnlyNonSequentialOverlappingReadsCountAsConcurrent(t *testing.T) {
	for offset, want := range map[uint64]int32{4096: 0, 1 << 20: 1} {
		synctest.Test(t, func(t *testing.T) {
			p := newSingleCallerPool()
			first := requestFrom(1, opRead)
			view[fuse.ReadIn](first.in).Size = 4096
			p.pool.beginRequest(first)
			second := requestFrom(1, opRead)
			view[fuse.ReadIn](second.in).Offset = offset
			p.pool.beginRequest(second)
			if n := p.newReaders(); n != want {
				t.Errorf("a read at %d started %d readers, want %d", offset, n, want)
			}
		})
	}
}
