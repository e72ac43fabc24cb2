package client

import (
	"context"
	"slices"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/ui"
	"graft/remote"
)

// RemoteURL returns the remote that a command uses when it names no volume.
func (c *Client) RemoteURL() (url string, from Origin, err error) {
	return c.remotes.chooseURL("", nil)
}

// SetRemote saves the remote for commands that are given no --remote, and
// returns its normalized URL. An empty url goes back to the default remote.
func (c *Client) SetRemote(ctx context.Context, url string) (string, error) {
	return c.remotes.configure(ctx, url)
}

// OpenRemote opens the remote that RemoteURL returns. Close closes it.
func (c *Client) OpenRemote(ctx context.Context) (r remote.Remote, url string, err error) {
	e, err := c.remotes.endpoint("", nil)
	if err == nil {
		c.warnIfDefaultRemote(ctx, e.URL)
		r, err = c.remotes.open(e)
	}
	return r, e.URL, err
}

// Create makes an empty volume. The name may be empty.
func (c *Client) Create(ctx context.Context, name string) (v remote.Volume, err error) {
	if name != "" {
		if err := remote.CheckName(name); err != nil {
			return v, err
		}
	}
	r, url, err := c.OpenRemote(ctx)
	if err != nil {
		return v, err
	}
	v, err = r.Create(ctx, graft.NewVolumeID(), name)
	if err == nil {
		c.remotes.recordRemoteOf(v, url)
	}
	return v, err
}

// warnIfDefaultRemote warns a user who seems to have forgotten --remote, which
// happens easily in a cron job, that the command will use the default remote.
func (c *Client) warnIfDefaultRemote(ctx context.Context, url string) {
	if c.remotes.givenURL == "" && url == c.dir.DefaultRemote() && c.hasVolumesInOtherRemotes(ctx) {
		ui.Warn("using the default remote %s, though this client has volumes elsewhere; --remote or `graft remote set` chooses another", url)
	}
}

func (c *Client) hasVolumesInOtherRemotes(ctx context.Context) bool {
	if c.dir.CreatedInOtherRemote() {
		return true
	}
	statuses, _ := c.daemon.allStatuses(ctx) // only a warning depends on this, so the command must not fail
	return slices.ContainsFunc(statuses, func(s control.Status) bool { return !s.DefaultRemote })
}
