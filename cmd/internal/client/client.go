// Package client does the work of the commands: it finds out what a VOLUME
// argument means, talks to the daemon, and uses the remote directly for all
// that needs no local state.
package client

import (
	"cmp"
	"context"
	"os"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/ui"
	"graft/remote"
	"graft/remote/dial"
)

// Options are the global flags.
type Options struct {
	DataDir, Remote, TokenFile string
	// CacheSize is nil when none was given.
	CacheSize *int64
}

// A Client runs one command.
type Client struct {
	dir datadir.Dir
	// url is the remote that the user gave, if any.
	url       string
	tokenFile string
	// token, if set, goes before any that was given or is kept.
	token     string
	cacheSize *int64
	// id signs the commits that the command makes by itself. It is not the
	// replica's, whose pushes the remote tracks by client.
	id remote.ClientID

	conn    *control.Conn
	remotes []remote.Remote
}

// New checks the options. It frees a killed daemon before any path is looked at,
// as one in its mounts would hang the command.
func New(opts Options) (c *Client, err error) {
	c = &Client{tokenFile: opts.TokenFile, cacheSize: opts.CacheSize, id: remote.NewClientID()}
	if c.dir, err = datadir.Resolve(opts.DataDir); err != nil {
		return nil, err
	}
	_ = control.FreeKilled(c.dir) // a command that needs the daemon reports a failure
	if opts.Remote != "" {
		if c.url, err = dial.Normalize(opts.Remote); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Dir returns the data directory.
func (c *Client) Dir() datadir.Dir { return c.dir }

// UseToken sets a token to use in place of the user's. An empty one undoes that.
func (c *Client) UseToken(token string) { c.token = token }

// Close lets go of the remote and the daemon.
func (c *Client) Close(ctx context.Context) {
	for _, r := range c.remotes {
		_ = r.Close()
	}
	if _, err := os.Stat(string(c.dir)); c.conn == nil && c.cacheSize != nil && err == nil {
		// The command needed no daemon, but its flag is meant for one.
		if err := c.SaveCacheSize(); err != nil {
			ui.Warn("%v", err)
		}
		if conn, err := control.Dial(ctx, c.dir); err == nil {
			_ = c.use(ctx, conn)
		}
	}
	if c.conn != nil {
		c.conn.Close()
	}
}

// SaveCacheSize keeps a size that was given for the daemons that start later.
func (c *Client) SaveCacheSize() error {
	if saved, ok := c.dir.CacheSize(); c.cacheSize == nil || ok && saved == *c.cacheSize {
		return nil
	}
	if err := cmp.Or(c.dir.Make(), c.dir.CheckOwner()); err != nil {
		return err
	}
	return c.dir.SetCacheSize(*c.cacheSize)
}

func (c *Client) connect(ctx context.Context) error {
	if c.conn != nil {
		return nil
	}
	if err := c.SaveCacheSize(); err != nil {
		return err
	}
	conn, err := control.Connect(ctx, c.dir)
	if err != nil {
		return err
	}
	return c.use(ctx, conn)
}

// connectToCurrent is connect for work that an older daemon would get wrong.
func (c *Client) connectToCurrent(ctx context.Context) error {
	if err := c.connect(ctx); err != nil {
		return err
	}
	return c.conn.CheckRevision()
}

func (c *Client) use(ctx context.Context, conn *control.Conn) (err error) {
	c.conn = conn
	conn.Warn = func(text string) { ui.Warn("%s", text) }
	if c.cacheSize != nil {
		_, err = control.SetCacheSize.Call(ctx, conn, *c.cacheSize, nil)
	}
	return err
}

// call runs a method in the daemon, which it starts if need be.
func call[Request, Response any](ctx context.Context, c *Client, m control.Method[Request, Response], req Request) (res Response, err error) {
	if err := c.connect(ctx); err != nil {
		return res, err
	}
	return m.Call(ctx, c.conn, req, nil)
}

// callLong is call with a progress bar.
func callLong[Request, Response any](ctx context.Context, c *Client, label string, m control.Method[Request, Response], req Request) (res Response, err error) {
	if err := c.connect(ctx); err != nil {
		return res, err
	}
	bar := ui.NewBar(label, ui.Bytes)
	defer bar.Close()
	warn := c.conn.Warn
	defer func() { c.conn.Warn = warn }()
	c.conn.Warn = func(text string) {
		bar.Close()
		warn(text)
	}
	return m.Call(ctx, c.conn, req, bar.Report)
}

// endpoint returns the remote to use for a volume, which may be unknown here.
// The command's own credentials go before those that are kept.
func (c *Client) endpoint(idOrName string, local *control.Known) (e control.Endpoint, err error) {
	var kept control.Endpoint
	if local != nil {
		kept = local.Endpoint
	}
	if e.URL, _, err = c.remoteInForce(idOrName, local); err != nil {
		return e, err
	}
	if c.token != "" {
		e.Credentials, err = dial.Complete(e.URL, remote.Credentials{Token: c.token})
	} else {
		e.Credentials, err = dial.Credentials(e.URL, c.tokenFile)
	}
	if err != nil || e.URL != kept.URL {
		return e, err
	}
	given := e.Credentials
	if given.Token == "" && given.AccessKey == "" {
		e.Credentials = kept.Credentials
	} else {
		e.Credentials.Region = cmp.Or(given.Region, kept.Credentials.Region)
	}
	e.Credentials.RootCAs = cmp.Or(given.RootCAs, kept.Credentials.RootCAs)
	return e, nil
}

func (c *Client) dial(e control.Endpoint) (remote.Remote, error) {
	if e.URL == c.dir.DefaultRemote() {
		// The store would make the data directory for all to read.
		if err := c.dir.Make(); err != nil {
			return nil, err
		}
	}
	r, err := dial.Open(e.URL, e.Credentials)
	if err == nil {
		c.remotes = append(c.remotes, r)
	}
	return r, err
}

// Remote opens the remote that was given, or the default one.
func (c *Client) Remote(ctx context.Context) (r remote.Remote, url string, err error) {
	e, err := c.endpoint("", nil)
	if err == nil {
		c.warnOfDefault(ctx, e.URL)
		r, err = c.dial(e)
	}
	return r, e.URL, err
}

// Create makes an empty volume.
func (c *Client) Create(ctx context.Context, name string) (v remote.Volume, err error) {
	if name != "" {
		if err := remote.CheckName(name); err != nil {
			return v, err
		}
	}
	r, url, err := c.Remote(ctx)
	if err != nil {
		return v, err
	}
	if v, err = r.Create(ctx, graft.NewVolumeID(), name); err == nil {
		c.remember(v, url)
	}
	return v, err
}

// remember fails silently: a command that only uses a remote must work where
// there is no place for a data directory.
func (c *Client) remember(v remote.Volume, url string) {
	if c.dir.CheckOwner() == nil {
		_ = c.dir.Remember(v, url)
	}
}
