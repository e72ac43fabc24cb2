package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

// Status returns the status of one volume, or with an empty arg of all.
func (c *Client) Status(ctx context.Context, arg string) ([]control.Status, error) {
	if arg == "" {
		if !c.dir.HasState() {
			return nil, nil
		}
		return call(ctx, c, control.Statuses, nil)
	}
	local, err := c.localAny(ctx, arg)
	if err != nil {
		return nil, err
	}
	return call(ctx, c, control.Statuses, &local.Ref)
}

// statusOf returns the status of a local volume, or the zero one if that is gone.
func (c *Client) statusOf(ctx context.Context, local *control.Known) (control.Status, error) {
	rows, err := call(ctx, c, control.Statuses, &local.Ref)
	if len(rows) == 0 {
		return control.Status{}, err
	}
	return rows[0], err
}

// Check returns why the volumes that Status gave for arg are not all replicating.
func (c *Client) Check(arg string, rows []control.Status, maxLag time.Duration) error {
	if len(rows) == 0 {
		return nil
	}
	if err := cmp.Or(c.conn.CheckRevision(), control.Check(rows, maxLag)); err != nil {
		return err
	}
	if arg != "" && rows[0].Mountpoint == "" {
		return fmt.Errorf("%s is not mounted", rows[0].Label())
	}
	return nil
}

// Names returns what a running daemon's volumes are called. It starts none.
func (c *Client) Names(ctx context.Context) (names []string) {
	conn, err := control.Dial(ctx, c.dir)
	if err != nil {
		return nil
	}
	defer conn.Close()
	rows, _ := control.Statuses.Call(ctx, conn, nil, nil)
	for _, row := range rows {
		names = append(names, row.Label())
	}
	return names
}

// Push returns the remote commit that holds all of this client's work.
func (c *Client) Push(ctx context.Context, arg string, timeout time.Duration) (graft.LSN, error) {
	_, access, err := c.access(ctx, arg)
	if errors.Is(err, errUnknown) {
		return c.pushNothing(ctx, arg, timeout)
	}
	if err != nil {
		return 0, err
	}
	return callLong(ctx, c, "pushing", control.Push, control.PushRequest{Access: access, Adopt: true, Timeout: timeout})
}

// pushNothing is Push for a volume that this client has not mounted. A mistyped
// name must not pass for done, nor must an import that the remote has lost.
func (c *Client) pushNothing(ctx context.Context, arg string, timeout time.Duration) (graft.LSN, error) {
	at, err := c.locate(ctx, arg)
	if err != nil {
		return 0, err
	}
	checkImport := func(local *control.Known) error {
		if local == nil || !local.Imported || local.Endpoint.URL != at.endpoint.URL {
			return nil
		}
		access := control.Access{Ref: local.Ref, Endpoint: at.endpoint}
		_, err := call(ctx, c, control.Push, control.PushRequest{Access: access, CheckImport: true, Timeout: timeout})
		return err
	}
	v, err := c.open(ctx, at, false)
	if errors.Is(err, graft.ErrNotFound) || errors.Is(err, graft.ErrDeleted) {
		// The check stores the rejection. The first error says more than these.
		local, _ := c.findAny(ctx, arg, at.endpoint.URL)
		_ = checkImport(local)
	}
	if err != nil {
		return 0, err
	}
	if err := checkImport(v.local); err != nil {
		return 0, err
	}
	head, err := v.snapshot(ctx, graft.Point{})
	return head.LSN, err
}

// PushRunning gives each volume that a running daemon would push that long to do so.
func (c *Client) PushRunning(ctx context.Context, timeout time.Duration) error {
	conn, err := control.Dial(ctx, c.dir)
	if errors.Is(err, control.ErrNoDaemon) {
		return nil
	} else if err != nil {
		return err
	}
	if err := c.use(ctx, conn); err != nil {
		return err
	}
	rows, err := call(ctx, c, control.Statuses, nil)
	for _, row := range rows {
		if row.UnpushedCommits == 0 || !row.Sync.Pushes() {
			continue
		}
		local, pushErr := c.local(ctx, row.Volume.String(), false)
		if pushErr == nil {
			pushErr = c.pushLeftovers(ctx, *local, timeout)
		}
		if pushErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", row.Label(), pushErr))
		}
	}
	return err
}

// Pull returns the remote commit that the file then shows.
func (c *Client) Pull(ctx context.Context, arg string, minLSN graft.LSN, timeout time.Duration) (graft.LSN, error) {
	_, access, err := c.access(ctx, arg)
	if err != nil {
		return 0, err
	}
	return call(ctx, c, control.Pull, control.PullRequest{Access: access, MinLSN: minLSN, Timeout: timeout})
}

// Resolve ends a conflict by a fork of that name, by a merge, or with neither
// by a reset. It returns the fork that holds the local work, if one was made,
// also when the push that follows fails.
func (c *Client) Resolve(ctx context.Context, arg, fork string, merge bool) (control.Resolved, error) {
	if fork != "" {
		if err := remote.CheckName(fork); err != nil {
			return control.Resolved{}, err
		}
	}
	_, access, err := c.access(ctx, arg)
	if errors.Is(err, errUnknown) {
		// The copy of an import can be all that is left of it.
		if imported, _ := c.findAny(ctx, arg, c.url); imported != nil && c.isRejected(ctx, imported) {
			access.Ref = imported.Ref
			access.Endpoint, err = c.endpoint(arg, imported)
		}
	}
	if err != nil {
		return control.Resolved{}, err
	}
	res, err := callLong(ctx, c, "saving", control.Resolve, control.ResolveRequest{Access: access, Fork: fork, Merge: merge})
	switch {
	case err != nil:
		return res, err
	case fork != "":
		access.Ref.ID = res.Fork
	case !merge:
		if !res.Fork.IsZero() {
			c.remember(remote.Volume{ID: res.Fork, Name: res.Name}, access.Endpoint.URL)
		}
		return res, nil
	}
	if _, err = callLong(ctx, c, "pushing", control.Push, control.PushRequest{Access: access}); err != nil {
		err = fmt.Errorf("resolved here, but not pushed yet: %w", err)
	}
	return res, err
}

// Release lets a hydrated volume's pages be evicted again.
func (c *Client) Release(ctx context.Context, arg string) error {
	local, err := c.localAny(ctx, arg)
	if err == nil {
		_, err = call(ctx, c, control.Release, local.Ref)
	}
	return err
}
