package client

import (
	"context"
	"time"

	"graft"
	"graft/cmd/internal/control"
)

// Pull waits until the mounted file shows the newest remote commit, and at least
// commit minLSN. It returns the commit that the file shows.
func (c *Client) Pull(ctx context.Context, arg string, minLSN graft.LSN, timeout time.Duration) (graft.LSN, error) {
	access, err := c.access(ctx, arg)
	if err != nil {
		return 0, err
	}
	return call(ctx, c.daemon, control.Pull, control.PullRequest{Access: access, MinLSN: minLSN, Timeout: timeout})
}
