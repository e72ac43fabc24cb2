// Package client does the work of the commands. It finds out which volume a
// VOLUME argument means, asks the daemon for everything that involves local
// state, and calls the remote directly for everything else.
//
// A Client has two parts that know nothing of each other: daemonConn is the
// connection to the daemon, and remoteSet chooses and opens remotes. The methods
// of Client and of Volume combine the two into commands.
package client

import (
	"context"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
	"graft/remote/dial"
)

// Options are the global flags.
type Options struct {
	DataDir, Remote, TokenFile string
	// CacheSize is nil if the user gave no --cache-size.
	CacheSize *int64
}

// A Client runs one command. It is not safe for concurrent use.
type Client struct {
	dir     datadir.Dir
	daemon  *daemonConn
	remotes *remoteSet
	// id is the author of the commits that the command makes directly in a remote.
	// It must differ from the replica's id, because the remote uses that id to
	// recognize the replica's pushes.
	id remote.ClientID
}

// New checks the options. If the daemon was killed and is stuck on its own
// mounts, New aborts those mounts first: looking up any path inside one of them
// would hang the command.
func New(opts Options) (*Client, error) {
	dir, err := datadir.Resolve(opts.DataDir)
	if err != nil {
		return nil, err
	}
	_ = control.AbortMountsIfKilled(dir) // a command that needs the daemon tries again, and reports the failure
	remotes := &remoteSet{dir: dir, tokenFile: opts.TokenFile}
	if opts.Remote != "" {
		remotes.givenURL, err = dial.Normalize(opts.Remote)
		if err != nil {
			return nil, err
		}
	}
	return &Client{
		dir:     dir,
		daemon:  &daemonConn{dir: dir, cacheSize: opts.CacheSize},
		remotes: remotes,
		id:      remote.NewClientID(),
	}, nil
}

// Dir returns the data directory.
func (c *Client) Dir() datadir.Dir { return c.dir }

// UseToken sets a token to use in place of the user's. An empty token goes back
// to the user's.
func (c *Client) UseToken(token string) { c.remotes.tokenOverride = token }

// SaveCacheSize stores the --cache-size, if one was given, for the daemons that
// start later.
func (c *Client) SaveCacheSize() error { return c.daemon.saveCacheSize() }

// Close closes the remotes and the connection to the daemon.
func (c *Client) Close(ctx context.Context) {
	c.remotes.close()
	c.daemon.close(ctx)
}
