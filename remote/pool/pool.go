package pool

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graft"
	"graft/remote"
)

// unusedLink is how long a link that nobody uses keeps its connections.
const unusedLink = time.Minute

// links shares one remote among the volumes of an endpoint, so that they share
// connections, caches and segments.
type Pool struct {
	metrics *callMetrics
	dial    func(string, remote.Credentials) (remote.Remote, error)

	// mu guards the fields below, and each link's users and idle.
	mu  sync.Mutex
	all map[Endpoint]*Remote
	// lent has the links through which a volume's pages are read for now.
	lent map[graft.VolumeID]*Remote
}

// A link is a shared remote.Remote that measures its calls.
type Remote struct {
	links    *Pool
	endpoint Endpoint
	open     func() (remote.Remote, error)

	users int
	idle  *time.Timer
}

type Endpoint struct {
	URL         string
	Credentials remote.Credentials
}

func New(dial func(string, remote.Credentials) (remote.Remote, error), registry prometheus.Registerer) *Pool {
	return &Pool{metrics: newCallMetrics(registry), dial: dial, all: map[Endpoint]*Remote{}, lent: map[graft.VolumeID]*Remote{}}
}

// Get returns the link to e, which the caller must release.
func (ls *Pool) Get(e Endpoint) *Remote {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.all[e]
	if l == nil {
		l = &Remote{links: ls, endpoint: e}
		l.open = sync.OnceValues(func() (remote.Remote, error) { return ls.dial(e.URL, e.Credentials) })
		ls.all[e] = l
	}
	l.users++
	return l
}

func (l *Remote) Release() {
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

func (l *Remote) closeIfUnused() {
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

func Redirect(ctx context.Context, l *Remote) context.Context {
	return context.WithValue(ctx, borrowed{}, l)
}

func (l *Remote) URL() string { return l.endpoint.URL }

// Lend has a volume's pages read through l until undo is called. A context
// cannot say so, since the replica's fetches are shared and carry no caller's.
func (ls *Pool) Lend(id graft.VolumeID, l *Remote) (undo func()) {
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
func (l *Remote) PageSource(id graft.VolumeID) remote.Remote {
	l.links.mu.Lock()
	defer l.links.mu.Unlock()
	return cmp.Or(l.links.lent[id], l)
}

// through makes one call of the remote.
func through[T any](ctx context.Context, l *Remote, name string, call func(remote.Remote) (T, error)) (res T, err error) {
	if other, ok := ctx.Value(borrowed{}).(*Remote); ok {
		l = other
	}
	// The link stays open for a call that outlasts its volume's use of it.
	l = l.links.Get(l.endpoint)
	defer l.Release()
	r, err := l.open()
	if err != nil {
		return res, err
	}
	start := time.Now()
	res, err = call(r)
	l.links.metrics.observe(name, time.Since(start), err)
	return res, err
}
