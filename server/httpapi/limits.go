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
	// clientTimeout is how long a client may go without sending or accepting a byte.
	clientTimeout = 30 * time.Second
)

// DefaultCalls is the default of Limits.Calls.
const DefaultCalls = 1024

// Limits caps the load that one token can put on a Service. The type budget says how
// several tokens share them. A field that is zero takes its default.
type Limits struct {
	// Calls is the most concurrent calls. The default is DefaultCalls.
	Calls int64
	// Polls is the most concurrent PullGraft calls, which mostly wait, and do not
	// count against Calls. The default is 16 times Calls.
	Polls int64
	// Maintenance is the most Verify, Checkpoint and Collect calls that run at once.
	// The default is 4.
	Maintenance int64
	// Bytes is the most that the requests in flight may total. The default is 256 MiB.
	Bytes int64
	// ReadBytes is the most memory that ReadPages calls use. The default is 512 MiB.
	ReadBytes int64
	// WorkBytes is the same for all other calls but maintenance. The default is 256 MiB.
	WorkBytes int64
}

// budgets has one budget for each of the Limits.
type budgets struct {
	calls, polls, maintenance, bytes, readBytes, workBytes *budget
}

func newBudgets(limits Limits) *budgets {
	calls := cmp.Or(limits.Calls, DefaultCalls)
	return &budgets{
		calls:       newBudget("calls", calls),
		polls:       newBudget("calls", cmp.Or(limits.Polls, 16*calls)),
		maintenance: newBudget("calls", cmp.Or(limits.Maintenance, 4)),
		bytes:       newBudget("bytes", cmp.Or(limits.Bytes, 2*maxCommitBytes)),
		readBytes:   newBudget("reads", cmp.Or(limits.ReadBytes, 512<<20)),
		workBytes:   newBudget("large calls", cmp.Or(limits.WorkBytes, 256<<20)),
	}
}

// admit takes from the budgets what a call needs to start, and gives the call its
// memory account. size is the request's length, or -1 if that is unknown. admit never
// waits: a queue would take memory, and would hide the load from the client.
func (b *budgets) admit(c *call, size int64) (release func(), err error) {
	if size > c.route.maxBytes {
		return nil, c.route.errTooLarge()
	}
	if size < 0 {
		size = c.route.maxBytes
	}
	slots := b.calls
	memory := b.workBytes
	switch c.route.kind {
	case polling:
		slots = b.polls
	case reading:
		memory = b.readBytes
	}
	if err := slots.take(c.token, 1); err != nil {
		return nil, err
	}
	if err := b.bytes.take(c.token, size); err != nil {
		slots.give(c.token, 1)
		return nil, err
	}
	c.account = &account{budget: memory, token: c.token}
	return func() {
		c.account.close()
		b.bytes.give(c.token, size)
		slots.give(c.token, 1)
	}, nil
}

// awaitMaintenance waits until a maintenance call may run, or until stopping ends. It
// does not refuse, because the running calls may take hours, which is longer than a
// client would keep retrying.
func (b *budgets) awaitMaintenance(ctx, stopping context.Context) (release func(), err error) {
	id := callOf(ctx).token
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(stopping, cancel)()
	if b.maintenance.await(ctx, id, 1) != nil {
		return nil, errStopping
	}
	return func() { b.maintenance.give(id, 1) }, nil
}

// headerSize returns how many bytes come before a request's body. It is needed because
// the limit of net/http is not exact, and lets up to 8 KiB more pass.
func headerSize(r *http.Request) int {
	size := len(r.Method + " " + r.RequestURI + " " + r.Proto + "\r\nHost: " + r.Host + "\r\n\r\n")
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(value) + len(": \r\n")
		}
	}
	return size
}

// A timeoutBody is a request body whose reads fail if the client stops sending.
type timeoutBody struct {
	io.ReadCloser
	control *http.ResponseController
}

func (b *timeoutBody) Read(p []byte) (int, error) {
	_ = b.control.SetReadDeadline(time.Now().Add(clientTimeout))
	n, err := b.ReadCloser.Read(p)
	if err == nil || err == io.EOF {
		// If the deadline stayed, it would end a long call.
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
