package client

import (
	"context"
	"errors"
	"fmt"

	"graft/cmd/internal/control"
	"graft/remote"
)

// Resolve ends a conflict. With a forkName, it saves the local commits as a new
// volume of that name. With merge, it replays them on the remote's commits. With
// neither, it resets the volume to the remote's content.
//
// A fork or a merge is then pushed. Even if that push fails, the result names the
// fork that holds the local commits, if one was made.
func (c *Client) Resolve(ctx context.Context, arg, forkName string, merge bool) (control.Resolved, error) {
	if forkName != "" {
		if err := remote.CheckName(forkName); err != nil {
			return control.Resolved{}, err
		}
	}
	access, err := c.access(ctx, arg)
	if errors.Is(err, errNotLocal) {
		// If the remote has lost an import, this client's cache of it may be the only copy.
		imported, _ := c.daemon.findIncludingImports(ctx, arg, c.remotes.givenURL)
		if imported != nil && c.daemon.isRejected(ctx, imported.Ref) {
			access.Ref = imported.Ref
			access.Endpoint, err = c.remotes.endpoint(arg, imported)
		}
	}
	if err != nil {
		return control.Resolved{}, err
	}
	res, err := callWithProgress(ctx, c.daemon, "saving", control.Resolve, control.ResolveRequest{Access: access, Fork: forkName, Merge: merge})
	switch {
	case err != nil:
		return res, err
	case forkName != "":
		access.Ref.ID = res.Fork
	case !merge:
		if !res.Fork.IsZero() {
			c.remotes.recordRemoteOf(remote.Volume{ID: res.Fork, Name: res.Name}, access.Endpoint.URL)
		}
		return res, nil
	}
	if _, err := c.daemon.push(ctx, control.PushRequest{Access: access}); err != nil {
		return res, fmt.Errorf("resolved here, but not pushed yet: %w", err)
	}
	return res, nil
}
