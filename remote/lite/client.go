// Package lite reads and writes Graft volumes with no mount and no local state, which
// suits short-lived and serverless programs.
//
// A [Reader] reads a volume as it was after one commit. A [Tx] makes changes on top of
// the newest commit. Its Commit succeeds only if no other commit has been made in the
// meantime, so transactions are strictly serializable. [Volume.Update] repeats a
// transaction until it commits.
//
// Errors wrap the kinds of error in package graft, such as [graft.ErrNotFound].
//
// This package and package graft are the only packages that are offered to other
// programs. Every other package in the module is part of the graft command, and may
// change at any time.
package lite

import (
	"context"
	"sync"

	"graft"
	"graft/remote"
	"graft/remote/dial"
)

// A Client is a connection to a remote. It is safe for concurrent use.
type Client struct {
	remote remote.Remote

	mu      sync.Mutex        // guards idleIDs
	idleIDs []remote.ClientID // see borrowID
}

// An Option changes how [Open] reaches a remote.
type Option struct {
	apply func(*remote.Credentials)
}

// WithToken sets the token for a server. It takes precedence over GRAFT_TOKEN.
func WithToken(token string) Option {
	return Option{func(c *remote.Credentials) { c.Token = token }}
}

// WithKeys sets the keys for a bucket. They take precedence over the AWS_* variables
// and the AWS shared files. The session token may be empty.
func WithKeys(accessKey, secretKey, sessionToken string) Option {
	return Option{func(c *remote.Credentials) {
		c.AccessKey = accessKey
		c.SecretKey = secretKey
		c.SessionToken = sessionToken
	}}
}

// Open returns a client of the remote at a file:, s3:, http: or https: URL. It
// takes credentials from the environment as the graft command does, and makes
// no request.
func Open(url string, options ...Option) (*Client, error) {
	var given remote.Credentials
	for _, option := range options {
		if option.apply != nil {
			option.apply(&given)
		}
	}
	creds, err := dial.Complete(url, given)
	if err != nil {
		return nil, err
	}
	r, err := dial.Open(url, creds)
	if err != nil {
		return nil, err
	}
	return &Client{remote: r}, nil
}

// Close frees the client's connections and memory.
func (c *Client) Close() error { return c.remote.Close() }

// Create makes an empty volume. The name may be empty. If another volume has the name,
// the error is [graft.ErrExists].
func (c *Client) Create(ctx context.Context, name string) (*Volume, error) {
	return c.volume(c.remote.Create(ctx, graft.NewVolumeID(), name))
}

// Volume finds a volume by its id or its name.
func (c *Client) Volume(ctx context.Context, idOrName string) (*Volume, error) {
	return c.volume(c.remote.Lookup(ctx, idOrName))
}

func (c *Client) volume(v remote.Volume, err error) (*Volume, error) {
	if err != nil {
		return nil, err
	}
	return &Volume{client: c, id: v.ID, name: v.Name}, nil
}

// borrowID returns a client id that no transaction with an unknown outcome is using.
// The caller gives it back with returnID once its own outcome is known.
//
// After a checkpoint, the remote remembers only the last commit of each client id.
// Suppose that a commit took effect but its response was lost. If a later commit used
// the same id, a retry of the first commit could be reported as a conflict.
func (c *Client) borrowID() remote.ClientID {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.idleIDs) == 0 {
		return remote.NewClientID()
	}
	id := c.idleIDs[len(c.idleIDs)-1]
	c.idleIDs = c.idleIDs[:len(c.idleIDs)-1]
	return id
}

func (c *Client) returnID(id remote.ClientID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idleIDs = append(c.idleIDs, id)
}
