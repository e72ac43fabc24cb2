package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/objstore/storemetrics"
	"graft/remote"
	"graft/remote/dial"
)

// unusedLink is how long a link that nobody uses keeps its connections.
const unusedLink = time.Minute

// links shares one remote among the volumes of an endpoint, so that they share
// connections, caches and segments.
type links struct {
	metrics *metrics
	dialer  dial.Dialer

	// mu guards the fields below, and each link's users and idle.
	mu  sync.Mutex
	all map[control.Endpoint]*link
	// lent has the links through which a volume's pages are read for now.
	lent map[graft.VolumeID]*link
}

// A link is a shared remote.Remote that measures its calls.
type link struct {
	links    *links
	endpoint control.Endpoint
	open     func() (remote.Remote, error)

	users int
	idle  *time.Timer
}

func newLinks(m *metrics, log *slog.Logger) *links {
	dialer := dial.Dialer{WrapStore: storemetrics.New(m.registry).Wrap}
	dialer.Server.Logger = log

	return &links{metrics: m, dialer: dialer, all: map[control.Endpoint]*link{}, lent: map[graft.VolumeID]*link{}}
}

// get returns the link to e, which the caller must release.
func (ls *links) get(e control.Endpoint) *link {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.all[e]
	if l == nil {
		l = &link{links: ls, endpoint: e}
		l.open = sync.OnceValues(func() (remote.Remote, error) { return ls.dialer.Open(e.URL, e.Credentials) })
		ls.all[e] = l
	}
	l.users++
	return l
}

func (l *link) release() {
	l.links.mu.Lock()
	defer l.links.mu.Unlock()
	if l.users--; l.users > 0 {
		return
	}
	if l.idle != nil {
		l.idle.Stop()
	}
	l.idle = time.AfterFunc(unusedLink, l.closeIfUnused)
}

func (l *link) closeIfUnused() {
	l.links.mu.Lock()
	unused := l.users == 0 && l.links.all[l.endpoint] == l
	if unused {
		delete(l.links.all, l.endpoint)
	}
	l.links.mu.Unlock()
	if unused {
		if r, err := l.open(); err == nil {
			_ = r.Close()
		}
	}
}

// borrowed is the context key of a link that stands in for a volume's own.
type borrowed struct{}

// lend has a volume's pages read through l until undo is called. A context
// cannot say so, since the replica's fetches are shared and carry no caller's.
func (ls *links) lend(id graft.VolumeID, l *link) (undo func()) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.lent[id] = l
	return func() {
		ls.mu.Lock()
		defer ls.mu.Unlock()
		if ls.lent[id] == l {
			delete(ls.lent, id)
		}
	}
}

// PageSource returns the link through which the replica reads a volume's pages.
func (l *link) PageSource(id graft.VolumeID) remote.Remote {
	l.links.mu.Lock()
	defer l.links.mu.Unlock()
	return cmp.Or(l.links.lent[id], l)
}

// through makes one call of the remote.
func through[T any](ctx context.Context, l *link, name string, call func(remote.Remote) (T, error)) (res T, err error) {
	if other, ok := ctx.Value(borrowed{}).(*link); ok {
		l = other
	}
	// The link stays open for a call that outlasts its volume's use of it.
	l = l.links.get(l.endpoint)
	defer l.release()
	r, err := l.open()
	if err != nil {
		return res, err
	}
	start := time.Now()
	res, err = call(r)
	l.links.metrics.observe(name, time.Since(start), err)
	return res, err
}
