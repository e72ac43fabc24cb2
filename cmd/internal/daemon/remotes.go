package daemon

import (
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote/pool"
)

// probeTimeout is how long a request waits for an answer from the remote when it
// can go on without that answer.
const probeTimeout = 3 * time.Second

// remotes hands out the pool's remotes. The caller must release each of them.
type remotes struct {
	pool   *pool.Pool
	mounts *mountTable
}

// get returns the remote of an endpoint that a command has given. It refuses a
// directory inside one of the daemon's mounts, which the daemon must not touch.
func (r *remotes) get(endpoint control.Endpoint) (*pool.Remote, error) {
	if path, found := r.mounts.containing(datadir.RemoteDir(endpoint.URL)); found {
		return nil, fmt.Errorf("%w: the remote %s lies inside this client's own mount at %s", graft.ErrInvalid, endpoint.URL, path)
	}
	return r.getUnchecked(endpoint), nil
}

// getUnchecked is get for an endpoint that has passed the check before.
func (r *remotes) getUnchecked(endpoint control.Endpoint) *pool.Remote {
	return r.pool.Get(pool.Endpoint(endpoint))
}

// isMissing reports whether the remote has answered that it does not have the volume.
func isMissing(err error) bool {
	return errors.Is(err, graft.ErrNotFound) || errors.Is(err, graft.ErrDeleted)
}

// isMissingOrDiverged reports whether the remote has answered that it lacks the
// volume, or the commit that this client's copy is based on.
func isMissingOrDiverged(err error) bool {
	return isMissing(err) || errors.Is(err, graft.ErrDiverged)
}
