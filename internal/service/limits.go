package service

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"path"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/semaphore"

	"graft"
	"graft/internal/remote/wire"
	"graft/internal/remote/wire/wireconnect"
	"graft/internal/server"
	"graft/internal/transport"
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

// Limits bound the load on a Service. A zero field takes its default.
type Limits struct {
	// Calls is the most calls at work.
	Calls int64
	// Polls is the most PullGraft calls, which mostly wait: 16 times Calls.
	Polls int64
	// Bytes is the most that the requests of all calls take together: 256 MiB.
	Bytes int64
	// ReadBytes is the most that reads fetch ahead of their clients: 512 MiB.
	ReadBytes int64
}

// A route is a call of the API.
type route struct {
	name     string
	maxBytes int64
	polls    bool
}

const unknownRoute = "unknown"

var routes = func() map[string]route {
	routes := map[string]route{}
	services := wire.File_internal_remote_wire_api_proto.Services()
	for i := range services.Len() {
		methods := services.Get(i).Methods()
		for j := range methods.Len() {
			procedure := fmt.Sprintf("/%s/%s", services.Get(i).FullName(), methods.Get(j).Name())
			routes[procedure] = route{
				name:  path.Base(procedure),
				polls: procedure == wireconnect.MetastorePullGraftProcedure,
				maxBytes: cmp.Or(map[string]int64{
					wireconnect.MetastoreCommitProcedure:     maxCommitBytes,
					wireconnect.PagestoreWritePagesProcedure: maxWriteBytes,
					wireconnect.PagestoreReadPagesProcedure:  maxReadBytes,
				}[procedure], maxPlainBytes),
			}
		}
	}
	return routes
}()

func routeOf(path string) route { return cmp.Or(routes[path], route{name: unknownRoute}) }

func (r route) errTooLarge() error {
	return fmt.Errorf("%w: a %s request has at most %s", graft.ErrTooLarge, r.name, humanize.IBytes(uint64(r.maxBytes)))
}

// load is what is left of the Limits.
type load struct {
	calls, polls, bytes, readBytes *semaphore.Weighted
}

func newLoad(limits Limits) *load {
	calls := cmp.Or(limits.Calls, DefaultCalls)
	return &load{
		calls:     semaphore.NewWeighted(calls),
		polls:     semaphore.NewWeighted(cmp.Or(limits.Polls, 16*calls)),
		bytes:     semaphore.NewWeighted(cmp.Or(limits.Bytes, 2*maxCommitBytes)),
		readBytes: semaphore.NewWeighted(cmp.Or(limits.ReadBytes, 512<<20)),
	}
}

// admit takes a call's share, or refuses at once: a queue would take memory,
// and hide the load from the client.
func (l *load) admit(r route, size int64) (release func(), err error) {
	if size > r.maxBytes {
		return nil, r.errTooLarge()
	}
	if size < 0 {
		size = r.maxBytes
	}
	slots := l.calls
	if r.polls {
		slots = l.polls
	}
	if !slots.TryAcquire(1) {
		return nil, errBusy("calls")
	}
	if !l.bytes.TryAcquire(size) {
		slots.Release(1)
		return nil, errBusy("bytes")
	}
	return func() {
		l.bytes.Release(size)
		slots.Release(1)
	}, nil
}

// admitRead takes the share of a read, which only its request can tell.
func (l *load) admitRead(pages uint64) (release func(), err error) {
	size := min(int64(pages)*graft.PageSize, server.MaxReadAhead)
	if !l.readBytes.TryAcquire(size) {
		return nil, errBusy("reads")
	}
	return func() { l.readBytes.Release(size) }, nil
}

func errBusy(with string) error {
	return fmt.Errorf("%w: the server is %w: too many %s in flight", graft.ErrUnavailable, transport.ErrBusy, with)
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
