package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
)

// Push waits until the remote has all of this client's commits to a volume, and
// returns the remote commit that includes them.
func (c *Client) Push(ctx context.Context, arg string, timeout time.Duration) (graft.LSN, error) {
	access, err := c.access(ctx, arg)
	if errors.Is(err, errNotLocal) {
		return c.confirmInRemote(ctx, arg, timeout)
	}
	if err != nil {
		return 0, err
	}
	return c.daemon.push(ctx, control.PushRequest{Access: access, SaveEndpoint: true, Timeout: timeout})
}

// confirmInRemote is Push for a volume that this client has never mounted, and so
// has nothing to push. It still asks the remote, because a push must not succeed
// for a mistyped name, or for an import that the remote has lost.
func (c *Client) confirmInRemote(ctx context.Context, arg string, timeout time.Duration) (graft.LSN, error) {
	loc, err := c.locate(ctx, arg)
	if err != nil {
		return 0, err
	}
	checkImport := func(local *control.LocalVolume) error {
		if local == nil || !local.Imported || local.Endpoint.URL != loc.endpoint.URL {
			return nil
		}
		access := control.Access{Ref: local.Ref, Endpoint: loc.endpoint}
		_, err := call(ctx, c.daemon, control.Push, control.PushRequest{Access: access, CheckImport: true, Timeout: timeout})
		return err
	}
	v, err := c.open(ctx, loc, false)
	if errors.Is(err, graft.ErrNotFound) || errors.Is(err, graft.ErrDeleted) {
		// The check makes the daemon mark the cached import as rejected. Its errors
		// are dropped, because the lookup's error tells the user more.
		local, _ := c.daemon.findIncludingImports(ctx, arg, loc.endpoint.URL)
		_ = checkImport(local)
	}
	if err != nil {
		return 0, err
	}
	if err := checkImport(v.local); err != nil {
		return 0, err
	}
	head, err := v.snapshotAfterPush(ctx, graft.Point{})
	return head.LSN, err
}

// PushAll pushes each volume that has unpushed commits and a sync mode that
// pushes. The timeout applies to each volume. If no daemon is running, PushAll
// does nothing.
func (c *Client) PushAll(ctx context.Context, timeout time.Duration) error {
	switch err := c.daemon.connectIfRunning(ctx); {
	case errors.Is(err, control.ErrNoDaemon):
		return nil
	case err != nil:
		return err
	}
	statuses, err := call(ctx, c.daemon, control.Statuses, nil)
	for _, status := range statuses {
		if status.UnpushedCommits == 0 || !status.Sync.Pushes() {
			continue
		}
		local, pushErr := c.requireLocal(ctx, status.Volume.String())
		if pushErr == nil {
			pushErr = c.pushToOwnRemote(ctx, *local, timeout)
		}
		if pushErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", status.Label(), pushErr))
		}
	}
	return err
}

// pushToOwnRemote pushes a volume's unpushed commits, if it has any. It ignores a
// --remote that is not the volume's own, since that may be a backup.
func (c *Client) pushToOwnRemote(ctx context.Context, local control.LocalVolume, timeout time.Duration) error {
	status, err := c.daemon.status(ctx, local.Ref)
	if err != nil || status.UnpushedCommits == 0 {
		return err
	}
	e, err := c.remotes.endpoint("", &local)
	if err != nil || e.URL != local.Endpoint.URL {
		e = local.Endpoint
	}
	_, err = c.daemon.push(ctx, control.PushRequest{Access: control.Access{Ref: local.Ref, Endpoint: e}, Timeout: timeout})
	return err
}

// reportUnpushed tells the user what the remote still lacks after a push that
// ended with pushErr. It fails only if the daemon does not answer.
func (c *Client) reportUnpushed(ctx context.Context, ref control.Ref, pushErr error) error {
	s, err := c.daemon.status(ctx, ref)
	if err != nil {
		return err
	}
	for _, warning := range s.Warnings {
		ui.Warn("%s", warning)
	}
	if s.State == "rejected" && pushErr == nil {
		ui.Warn("%s is rejected by its remote, so this client may have the only copy: %s", s.Label(), s.LastError)
	}
	if s.UnpushedCommits == 0 {
		return nil
	}
	if pushErr != nil {
		ui.Warn("%v", pushErr)
	}
	next := "; `graft push " + s.Label() + "` tries again"
	switch {
	case s.State == "conflict" || s.State == "rejected":
		next = ""
	case s.Sync.Pushes():
		next = "; the daemon goes on pushing"
	}
	ui.Say("%s has %s (%s), safe on this disk%s", s.Label(), human.Count(s.UnpushedCommits, "unpushed commit"), human.Size(s.UnpushedBytes), next)
	return nil
}
