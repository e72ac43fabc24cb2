package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/ui"
	"graft/remote"
)

func isWord(arg string) bool { return remote.CheckName(arg) == nil || remote.ShapedLikeID(arg) }

// find asks the daemon for the local volume that arg means, or nil.
func (c *Client) find(ctx context.Context, arg string, mounted bool) (*control.Known, error) {
	return c.query(ctx, arg, control.Query{URL: c.url, Mounted: mounted})
}

// findAny is find that falls back on a copy that only caches an import.
func (c *Client) findAny(ctx context.Context, arg, url string) (*control.Known, error) {
	return c.query(ctx, arg, control.Query{URL: url, Imported: true})
}

func (c *Client) query(ctx context.Context, arg string, q control.Query) (*control.Known, error) {
	if c.conn == nil && !c.dir.HasState() {
		return nil, nil
	}
	path, err := datadir.RealPath(arg)
	if err != nil && !isWord(arg) {
		return nil, err
	}
	q.Path = path
	if isWord(arg) {
		q.Word = arg
	}
	return call(ctx, c, control.Find, q)
}

// local is find for a command that needs this client to have the volume.
func (c *Client) local(ctx context.Context, arg string, mounted bool) (*control.Known, error) {
	local, err := c.find(ctx, arg, mounted)
	if local == nil && err == nil {
		err = c.unknown(arg)
	}
	return local, err
}

// localAny is findAny for a command that needs this client to have the volume.
func (c *Client) localAny(ctx context.Context, arg string) (*control.Known, error) {
	local, err := c.findAny(ctx, arg, c.url)
	if local == nil && err == nil {
		err = c.unknown(arg)
	}
	return local, err
}

// errUnknown is an id or a name that means nothing to this client.
var errUnknown = errors.New("is not a volume of this client")

func (c *Client) unknown(arg string) error {
	switch {
	case isWord(arg):
		return fmt.Errorf("%s %w: `graft status` shows those, and `graft mount %[1]s PATH` adds one", arg, errUnknown)
	case strings.Contains(arg, "/") || arg == "." || arg == "..":
		return fmt.Errorf("no volume of %s is mounted at %s; `graft status` shows the mounts", c.dir, arg)
	}
	return remote.CheckName(arg)
}

// access returns a local volume with the remote that the command would use.
func (c *Client) access(ctx context.Context, arg string) (*control.Known, control.Access, error) {
	local, err := c.local(ctx, arg, false)
	if err != nil {
		return nil, control.Access{}, err
	}
	e, err := c.endpoint(arg, local)
	return local, control.Access{Ref: local.Ref, Endpoint: e}, err
}

// A location is where to ask for a volume, and what to ask for.
type location struct {
	idOrName string
	endpoint control.Endpoint
	// local is what the argument means to this client, in whatever remote.
	local *control.Known
}

func (c *Client) locate(ctx context.Context, arg string) (at location, err error) {
	at.idOrName = arg
	if at.local, err = c.find(ctx, arg, false); err != nil {
		return at, err
	}
	if at.local != nil && at.local.ByPath && isWord(arg) && c.remoteHas(ctx, arg) {
		// A name goes before a mount point that happens to be spelled like it.
		at.local = nil
	}
	switch {
	case at.local == nil && !isWord(arg):
		return at, c.unknown(arg)
	case at.local != nil && at.local.ByPath:
		at.idOrName = at.local.Ref.ID.String()
	}
	at.endpoint, err = c.endpoint(at.idOrName, at.local)
	return at, err
}

func (c *Client) remoteHas(ctx context.Context, name string) bool {
	e, err := c.endpoint(name, nil)
	if err != nil {
		return false
	}
	r, err := c.dial(e)
	if err != nil {
		return false
	}
	_, err = r.Lookup(ctx, name)
	return err == nil
}

// inSameRemote reports whether the local volume lives where the command looks.
func (at location) inSameRemote() bool {
	return at.local != nil && at.local.Endpoint.URL == at.endpoint.URL
}

// A Volume is a volume in its remote.
type Volume struct {
	remote.Volume

	client   *Client
	remote   remote.Remote
	endpoint control.Endpoint
	// local is this client's live copy, or nil.
	local   *control.Known
	created bool
}

// Open finds the volume that a VOLUME argument means.
func (c *Client) Open(ctx context.Context, arg string) (*Volume, error) {
	at, err := c.locate(ctx, arg)
	if err != nil {
		return nil, err
	}
	return c.open(ctx, at, false)
}

func (c *Client) open(ctx context.Context, at location, create bool) (v *Volume, err error) {
	v = &Volume{client: c, endpoint: at.endpoint, local: at.local}
	if v.remote, err = c.dial(at.endpoint); err != nil {
		return nil, err
	}
	if v.Volume, v.created, err = control.LookUp(ctx, v.remote, at.idOrName, create); err != nil {
		return nil, control.Explain(err, at.idOrName, at.endpoint.URL)
	}
	if at.local != nil && at.local.Ref == (control.Ref{ID: v.ID}) {
		return v, nil
	}
	if at.inSameRemote() && at.local.Ref.ID != v.ID {
		warning, err := at.local.Yield(v.ID)
		if err != nil {
			return nil, v.uncreate(ctx, err)
		}
		ui.Warn("%s", warning)
	}
	if err := v.dropEarlierImport(ctx); err != nil {
		return nil, v.uncreate(ctx, err)
	}
	v.local, err = c.findAny(ctx, v.ID.String(), at.endpoint.URL)
	if v.local != nil && (v.local.Ref != (control.Ref{ID: v.ID}) || v.local.Imported && v.local.Endpoint.URL != at.endpoint.URL) {
		v.local = nil
	}
	return v, err
}

// dropEarlierImport removes the cached import of a volume that has lost its name
// to v. In an outage, a mount by that name would serve it.
func (v *Volume) dropEarlierImport(ctx context.Context) error {
	if v.Name == "" {
		return nil
	}
	old, err := v.client.findAny(ctx, v.Name, v.endpoint.URL)
	if err != nil || old == nil || !old.Imported || old.Ref.ID == v.ID || old.Endpoint.URL != v.endpoint.URL {
		return nil //nolint:nilerr // a name that fits several copies is not mounted by mistake
	}
	_, err = call(ctx, v.client, control.Forget, old.Ref)
	return err
}

// uncreate takes back a volume that was made for a command that failed.
func (v *Volume) uncreate(ctx context.Context, cause error) error {
	if !v.created {
		return cause
	}
	return errors.Join(cause, control.Uncreate(ctx, v.remote, v.Volume, v.client.id))
}

// Label returns what a person calls the volume.
func (v *Volume) Label() string {
	if v.Name != "" {
		return v.Name
	}
	return v.ID.String()
}

func (v *Volume) access() control.Access {
	return control.Access{Ref: control.Ref{ID: v.ID}, Endpoint: v.endpoint}
}

// snapshot returns the volume at a point. For the newest commit, it first
// pushes what this client has.
func (v *Volume) snapshot(ctx context.Context, at graft.Point) (graft.Snapshot, error) {
	if at.IsZero() {
		if err := v.pushFirst(ctx); err != nil {
			return graft.Snapshot{}, err
		}
	}
	return v.remote.Snapshot(ctx, v.ID, at)
}

func (v *Volume) pushFirst(ctx context.Context) error {
	if v.local == nil {
		return nil
	}
	if _, err := callLong(ctx, v.client, "pushing", control.Push, control.PushRequest{Access: v.access()}); err != nil {
		return fmt.Errorf("push this client's commits first: %w", err)
	}
	return nil
}
