package daemon

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/retry"
)

var pullBackoff = retry.Backoff{First: 250 * time.Millisecond}

func (d *daemon) pull(ctx context.Context, session *control.Session, req control.PullRequest) (graft.LSN, error) {
	v, err := d.volumes.get(req.Ref)
	if err != nil {
		return 0, err
	}
	if v.isFixed() {
		return 0, v.errFixed()
	}
	if v.currentMount() == nil {
		return 0, fmt.Errorf("%s is not mounted: run `graft mount %[1]s PATH` first", v.label())
	}
	if v.currentSettings().Remote == req.Endpoint.URL {
		return d.pullFromOwnURL(ctx, v, req)
	}
	return d.pullForOtherURL(ctx, session, v, req)
}

// errFixed refuses a change to a fixed mount.
func (v *volume) errFixed() error {
	return fmt.Errorf("the mount at %s is fixed at a point in the past: name the volume itself", v.fixedMountpoint)
}

func (d *daemon) pullFromOwnURL(ctx context.Context, v *volume, req control.PullRequest) (graft.LSN, error) {
	lsn, err := pullWithRetries(ctx, v, req)
	if err != nil || !v.currentSettings().Unconfirmed {
		return lsn, err
	}
	return lsn, v.withEndpoint(ctx, req.Endpoint, func(ctx context.Context) error { return d.confirmPull(ctx, v) })
}

// pullWithRetries pulls from the request's endpoint. While that is unavailable, it
// retries until the request's timeout.
func pullWithRetries(ctx context.Context, v *volume, req control.PullRequest) (graft.LSN, error) {
	ctx, cancel := context.WithTimeout(ctx, req.Timeout)
	defer cancel()
	var err error
	for range retry.Attempts(ctx, pullBackoff) {
		latest := v.withEndpoint(ctx, req.Endpoint, func(ctx context.Context) error { return v.replica.Pull(ctx, req.MinLSN) })
		if latest != nil && err != nil && ctx.Err() != nil {
			break // the timeout cut this attempt short, so the earlier error says more
		}
		err = latest
		if !errors.Is(err, graft.ErrUnavailable) {
			break
		}
	}
	switch {
	case errors.Is(err, graft.ErrConflict):
		err = explainConflict(ctx, v)
	case err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = fmt.Errorf("gave up after %v: %s", req.Timeout, strings.TrimSuffix(err.Error(), ": "+ctx.Err().Error()))
	}
	return v.replica.Status().RemoteLSN, err
}
