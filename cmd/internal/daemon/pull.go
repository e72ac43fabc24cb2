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

func (d *daemon) pull(ctx context.Context, _ *control.Session, req control.PullRequest) (graft.LSN, error) {
	v, err := d.get(req.Ref)
	if err == nil {
		err = v.live()
	}
	if err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, req.Timeout)
	defer cancel()
	pull := func(ctx context.Context) error { return v.Pull(ctx, req.MinLSN) }
	err = d.borrow(ctx, v, req.Endpoint, pull)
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
