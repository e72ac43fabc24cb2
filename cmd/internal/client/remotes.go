package client

import (
	"cmp"
	"context"
	"os"
	"slices"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/ui"
	"graft/remote/dial"
)

// An Origin is where the remote in force comes from.
type Origin int

// The origins, of which the first that applies counts.
const (
	// Given is --remote or GRAFT_REMOTE.
	Given Origin = iota
	// Own is where this client has mounted or made the volume.
	Own
	// Chosen is what SetRemote was given.
	Chosen
	// Default is the remote inside the data directory.
	Default
)

func (c *Client) remoteInForce(idOrName string, local *control.Known) (url string, from Origin, err error) {
	switch {
	case c.url != "":
		return c.url, Given, nil
	case local != nil && local.Endpoint.URL != "":
		return local.Endpoint.URL, Own, nil
	}
	if url := c.dir.RemoteOf(idOrName); url != "" {
		return url, Own, nil
	}
	if url, err = c.dir.ChosenRemote(); err != nil {
		return "", Chosen, err
	} else if url != "" {
		url, err = dial.Normalize(url)
		return url, Chosen, err
	}
	return c.dir.DefaultRemote(), Default, nil
}

// RemoteInForce returns the remote for volumes that have none of their own.
func (c *Client) RemoteInForce() (url string, from Origin, err error) {
	return c.remoteInForce("", nil)
}

// SetRemote keeps a remote for the commands that are given none, and returns its
// URL. An empty one brings back the default remote.
func (c *Client) SetRemote(ctx context.Context, url string) (_ string, err error) {
	if url != "" {
		if url, err = dial.Normalize(url); err != nil {
			return "", err
		}
	}
	if err := cmp.Or(c.dir.Make(), c.dir.CheckOwner()); err != nil {
		return "", err
	}
	if err := c.dir.ChooseRemote(url); err != nil || url == "" {
		return url, err
	}
	return url, c.rememberDefaultVolumes(ctx)
}

// rememberDefaultVolumes keeps the volumes in the default remote within reach of their names.
func (c *Client) rememberDefaultVolumes(ctx context.Context) error {
	url := c.dir.DefaultRemote()
	if _, err := os.Stat(datadir.RemoteDir(url)); err != nil {
		return nil //nolint:nilerr // it was never used
	}
	r, err := c.dial(control.Endpoint{URL: url})
	if err != nil {
		return err
	}
	listings, err := r.List(ctx)
	for _, l := range listings {
		if c.dir.RemoteOf(l.Volume.Name) == "" {
			c.remember(l.Volume, url)
		}
	}
	return err
}

// warnOfDefault tells a user who seems to have forgotten --remote, as in a cron
// job, that the command is about to use the default remote.
func (c *Client) warnOfDefault(ctx context.Context, url string) {
	if c.url == "" && url == c.dir.DefaultRemote() && c.hasVolumesElsewhere(ctx) {
		ui.Warn("using the default remote %s, though this client has volumes elsewhere; --remote or `graft remote set` chooses another", url)
	}
}

func (c *Client) hasVolumesElsewhere(ctx context.Context) bool {
	if c.dir.RemembersAny() {
		return true
	}
	rows, _ := c.Status(ctx, "") // a command must not fail for want of a warning
	return slices.ContainsFunc(rows, func(s control.Status) bool { return !s.DefaultRemote })
}
