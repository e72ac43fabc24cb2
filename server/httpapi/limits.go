package httpapi

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"time"

	"graft"
	"graft/remote/wire"
)

// The limits on one request.
const (
	maxHeaderBytes = 16 << 10
	maxPlainBytes  = 16 << 10
	maxWriteBytes  = wire.MaxWritePages*graft.PageSize + 64<<10
	maxReadBytes   = 16 << 20
	maxCommitBytes = 128 << 20

	maxWait = 10 * time.Minute
	// clientPatience is how long a client may neither send nor take a byte.
	clientPatience = 30 * time.Second
)

// DefaultCalls is the default of Limits.Calls.
const DefaultCalls = 1024

// Limits bound the load of one token on a Service; see budget for several. A
// zero field takes its default.
type Limits struct {
	// Calls is the most calls at work.
	Calls int64
	// Polls is the most PullGraft calls, which mostly wait: 16 times Calls.
	Polls int64
	// Upkeep is the most Verify, Checkpoint and Collect calls at work: 4.
	Upkeep int64
	// Bytes is the most that the requests of all calls take together: 256 MiB.
	Bytes int64
	// ReadBytes is the most memory that ReadPages calls work with: 512 MiB.
	ReadBytes int64
	// WorkBytes is the same for the other calls, apart from upkeep: 256 MiB.
	WorkBytes int64
}

// load is what calls hold of the Limits.
type load struct {
	calls, polls, upkeep, bytes, readBytes, workBytes *budget
}

func newLoad(limits Limits) *load {
	calls := cmp.Or(limits.Calls, DefaultCalls)
	return &load{
		calls:     newBudget("calls", calls),
		polls:     newBudget("calls", cmp.Or(limits.Polls, 16*calls)),
		upkeep:    newBudget("calls", cmp.Or(limits.Upkeep, 4)),
		bytes:     newBudget("bytes", cmp.Or(limits.Bytes, 2*maxCommitBytes)),
		readBytes: newBudget("reads", cmp.Or(limits.ReadBytes, 512<<20)),
		workBytes: newBudget("large calls", cmp.Or(limits.WorkBytes, 256<<20)),
	}
}

// admit takes what a call with a request of that size needs to start, and gives
// it its meter. It refuses at once: a queue would take memory, and hide the load
// from the client.
func (l *load) admit(c *call, size int64) (release func(), err error) {
	if size > c.route.maxBytes {
		return nil, c.route.errTooLarge()
	}
	if size < 0 {
		size = c.route.maxBytes
	}
	slots := l.calls
	memory := l.workBytes
	switch c.route.kind {
	case polling:
		slots = l.polls
	case reading:
		memory = l.readBytes
	}
	if err := slots.take(c.token, 1); err != nil {
		return nil, err
	}
	if err := l.bytes.take(c.token, size); err != nil {
		slots.give(c.token, 1)
		return nil, err
	}
	c.meter = &meter{budget: memory, token: c.token}
	return func() {
		c.meter.close()
		l.bytes.give(c.token, size)
		slots.give(c.token, 1)
	}, nil
}

// awaitUpkeep waits for a call's turn. Those at work may take hours, which is
// longer than a client that was refused would keep trying.
func (s *Service) awaitUpkeep(ctx context.Context) (release func(), err error) {
	id := callOf(ctx).token
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.stopping, cancel)()
	if s.load.upkeep.await(ctx, id, 1) != nil {
		return nil, errStopping
	}
	return func() { s.load.upkeep.give(id, 1) }, nil
}

// headerSize returns how many bytes come before a request's body. The limit of
// net/http is not exact: it lets up to 8 KiB more pass.
func headerSize(r *http.Request) int {
	size := len(r.Method + " " + r.RequestURI + " " + r.Proto + "\r\nHost: " + r.Host + "\r\n\r\n")
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(value) + len(": \r\n")
		}
	}
	return size
}

// A patientBody gives up on a client that stops sending.
type patientBody struct {
	io.ReadCloser
	control *http.ResponseController
}

func (b *patientBody) Read(p []byte) (int, error) {
	_ = b.control.SetReadDeadline(time.Now().Add(clientPatience))
	n, err := b.ReadCloser.Read(p)
	if err == nil || err == io.EOF {
		// Left in place, the deadline would end a long call.
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
