// Package pool shares one open remote among all the users of an endpoint, so
// that their volumes share connections, caches and segments. It also counts and
// times every call.
//
// A command may bring other credentials or another URL than its volume was
// opened with. [Redirect] and [Remote.ServePages] send that command's calls
// there, without changing the remote that the volume's background work uses.
package pool

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graft"
	"graft/remote"
)

// idleTimeout is how long a remote stays open after its last user has released it.
const idleTimeout = time.Minute

// An Endpoint is the URL of a remote, with the credentials for it.
type Endpoint struct {
	URL         string
	Credentials remote.Credentials
}

// A DialFunc opens the remote at a URL.
type DialFunc func(url string, credentials remote.Credentials) (remote.Remote, error)

// A Pool holds at most one open remote for each endpoint.
type Pool struct {
	dial    DialFunc
	metrics *callMetrics

	// mu guards the maps below, and the users and idleTimer of each Remote. It is
	// never held while a remote is dialed, called or closed.
	mu      sync.Mutex
	remotes map[Endpoint]*Remote
	// pageSources has the remotes that ServePages has chosen for volumes.
	pageSources map[graft.VolumeID]*Remote
}

// A Remote is a remote.Remote that is shared through a Pool. Its first call
// dials the endpoint. If that fails, every call fails with the same error until
// the pool has dropped the Remote.
type Remote struct {
	pool     *Pool
	endpoint Endpoint
	open     func() (remote.Remote, error)

	// users counts the calls of Get that are not yet released.
	users     int
	idleTimer *time.Timer
}

// New returns an empty pool, and registers its metrics.
func New(dial DialFunc, registry prometheus.Registerer) *Pool {
	return &Pool{
		dial:        dial,
		metrics:     newCallMetrics(registry),
		remotes:     map[Endpoint]*Remote{},
		pageSources: map[graft.VolumeID]*Remote{},
	}
}

// Get returns the endpoint's remote, which the caller must release.
func (p *Pool) Get(endpoint Endpoint) *Remote {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.remotes[endpoint]
	if r == nil {
		r = &Remote{pool: p, endpoint: endpoint}
		r.open = sync.OnceValues(func() (remote.Remote, error) { return p.dial(endpoint.URL, endpoint.Credentials) })
		p.remotes[endpoint] = r
	}
	r.users++
	return r
}

// URL returns the URL of the remote's endpoint.
func (r *Remote) URL() string { return r.endpoint.URL }

// Release undoes one Get. A call that is made after it still works, but may have
// to dial again.
func (r *Remote) Release() {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	r.users--
	if r.users > 0 {
		return
	}
	if r.idleTimer != nil {
		r.idleTimer.Stop()
	}
	r.idleTimer = time.AfterFunc(idleTimeout, r.closeIfUnused)
}

func (r *Remote) closeIfUnused() {
	r.pool.mu.Lock()
	unused := r.users == 0 && r.pool.remotes[r.endpoint] == r
	if unused {
		delete(r.pool.remotes, r.endpoint)
	}
	r.pool.mu.Unlock()
	if unused {
		if opened, err := r.open(); err == nil {
			_ = opened.Close()
		}
	}
}
