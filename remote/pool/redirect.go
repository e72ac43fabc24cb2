package pool

import (
	"cmp"
	"context"

	"graft"
	"graft/remote"
)

var _ remote.PageRedirector = (*Remote)(nil)

type redirectKey struct{}

// Redirect returns a context whose calls go to target, whichever pooled Remote
// they are made on.
func Redirect(ctx context.Context, target *Remote) context.Context {
	return context.WithValue(ctx, redirectKey{}, target)
}

// ServePages makes r the source of a volume's pages, until stop is called or
// another remote takes over. Redirect cannot do this: the replica shares each
// fetch among its readers, so a fetch has no caller's context.
func (r *Remote) ServePages(volume graft.VolumeID) (stop func()) {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	r.pool.pageSources[volume] = r
	return func() {
		r.pool.mu.Lock()
		defer r.pool.mu.Unlock()
		if r.pool.pageSources[volume] == r {
			delete(r.pool.pageSources, volume)
		}
	}
}

// PageSource returns the remote from which to read a volume's pages: the one
// that ServePages has chosen, or else r.
func (r *Remote) PageSource(volume graft.VolumeID) remote.Remote {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	return cmp.Or(r.pool.pageSources[volume], r)
}
