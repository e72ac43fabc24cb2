package daemon

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"graft"
	"graft/cmd/internal/control"
)

// live returns why v has no mount that can change.
func (v *volume) live() error {
	if v.past != "" {
		return fmt.Errorf("the mount at %s is fixed at a point in the past: name the live volume", v.past)
	}
	if _, m := v.state(); m == nil {
		return fmt.Errorf("%s is not mounted: run `graft mount %[1]s PATH` first", v.label())
	}
	return nil
}

func (d *daemon) pull(ctx context.Context, s *control.Session, req control.PullRequest) (graft.LSN, error) {
	v, err := d.get(req.Ref)
	if err == nil {
		err = v.live()
	}
	if err != nil {
		return 0, err
	}
	if own, _ := v.state(); own.Remote == req.Endpoint.URL {
		return d.pullFromOwnURL(ctx, v, req)
	}
	return d.pullForOtherURL(ctx, s, v, req)
}

func (d *daemon) pullFromOwnURL(ctx context.Context, v *volume, req control.PullRequest) (graft.LSN, error) {
	lsn, err := d.pullThrough(ctx, v, req)
	if s, _ := v.state(); err != nil || !s.Unconfirmed {
		return lsn, err
	}
	return lsn, d.borrow(ctx, v, req.Endpoint, func(ctx context.Context) error { return d.confirmPull(ctx, v) })
}

func (d *daemon) pullThrough(ctx context.Context, v *volume, req control.PullRequest) (graft.LSN, error) {
	ctx, cancel := context.WithTimeout(ctx, req.Timeout)
	defer cancel()
	pull := func(ctx context.Context) error { return v.Pull(ctx, req.MinLSN) }
	err := d.borrow(ctx, v, req.Endpoint, pull)
	for errors.Is(err, graft.ErrUnavailable) && ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-time.After(250 * time.Millisecond):
			// A try that the deadline cuts short says less than the one before.
			if next := d.borrow(ctx, v, req.Endpoint, pull); next == nil || ctx.Err() == nil {
				err = next
			}
		}
	}
	switch {
	case errors.Is(err, graft.ErrConflict):
		err = inConflict(ctx, v)
	case err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = fmt.Errorf("gave up after %v: %s", req.Timeout, strings.TrimSuffix(err.Error(), ": "+ctx.Err().Error()))
	}
	return v.Status().RemoteLSN, err
}
