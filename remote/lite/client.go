// Package lite reads and writes Graft volumes with no mount and no local
// state, which suits short-lived and serverless programs.
//
// A [Reader] is a volume as one commit left it. A [Tx] changes the newest
// commit, and its Commit succeeds only if no other has come between, so
// transactions are strictly serializable. [Volume.Update] repeats a
// transaction until it wins.
//
// Errors wrap the kinds of package graft, such as [graft.ErrNotFound].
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

	mu   sync.Mutex // guards idle
	idle []remote.ClientID
}

// An Option changes how [Open] reaches a remote.
type Option struct {
	apply func(*remote.Credentials)
}

// WithToken gives a server this token, in place of GRAFT_TOKEN.
func WithToken(token string) Option {
	return Option{func(c *remote.Credentials) { c.Token = token }}
}

// WithKeys gives a bucket these keys, in place of the AWS_* variables and
// shared files. The session token may be empty.
func WithKeys(accessKey, secretKey, sessionToken string) Option {
	return Option{func(c *remote.Credentials) {
		c.AccessKey, c.SecretKey, c.SessionToken = accessKey, secretKey, sessionToken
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

// Create makes an empty volume. The name may be empty; one that is taken is
// [graft.ErrExists].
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

// borrowID returns a client id that has no commit in doubt. A checkpoint keeps
// only each client's last commit, so a later one under the same id could make
// a commit whose answer was lost look like a conflict.
func (c *Client) borrowID() remote.ClientID {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.idle) == 0 {
		return remote.NewClientID()
	}
	id := c.idle[len(c.idle)-1]
	c.idle = c.idle[:len(c.idle)-1]
	return id
}

func (c *Client) returnID(id remote.ClientID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle = append(c.idle, id)
}
