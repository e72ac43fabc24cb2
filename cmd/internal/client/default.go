package client

import (
	"context"
	"slices"

	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
)

// warnOfDefault tells a user who seems to have forgotten --remote, as in a cron
// job, that the command is about to use the default remote.
func (c *Client) warnOfDefault(ctx context.Context, url string) {
	if c.url == "" && url == c.dir.DefaultRemote() && c.hasVolumesElsewhere(ctx) {
		ui.Warn("using the default remote %s, though this client has volumes elsewhere; --remote chooses another", url)
	}
}

func (c *Client) hasVolumesElsewhere(ctx context.Context) bool {
	if c.dir.RemembersAny() {
		return true
	}
	rows, _ := c.Status(ctx, "") // a command must not fail for want of a warning
	return slices.ContainsFunc(rows, func(s control.Status) bool { return !s.DefaultRemote })
}
