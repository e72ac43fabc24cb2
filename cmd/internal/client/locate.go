package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
)

// isIDOrName reports whether a VOLUME argument has the form of an id or a name.
// Such an argument may also be a relative path.
func isIDOrName(arg string) bool { return remote.CheckName(arg) == nil || remote.ShapedLikeID(arg) }

// errNotLocal means that this client has no volume with the given id or name.
var errNotLocal = errors.New("is not a volume of this client")

// noMatchError explains why a VOLUME argument matches no local volume.
func noMatchError(dir datadir.Dir, arg string) error {
	switch {
	case isIDOrName(arg):
		return fmt.Errorf("%s %w: `graft status` shows those, and `graft mount %[1]s PATH` adds one", arg, errNotLocal)
	case strings.Contains(arg, "/") || arg == "." || arg == "..":
		return fmt.Errorf("no volume of %s is mounted at %s; `graft status` shows the mounts", dir, arg)
	}
	return remote.CheckName(arg)
}

// findMounted returns the local volume that arg means, or nil. If several match,
// it prefers a mounted one, even if that is a mount with --at.
func (c *Client) findMounted(ctx context.Context, arg string) (*control.LocalVolume, error) {
	return c.daemon.find(ctx, arg, control.Query{URL: c.remotes.givenURL, Mounted: true})
}

// requireLocal returns the local volume that arg means, and fails if there is none.
func (c *Client) requireLocal(ctx context.Context, arg string) (*control.LocalVolume, error) {
	local, err := c.daemon.find(ctx, arg, control.Query{URL: c.remotes.givenURL})
	if local == nil && err == nil {
		err = noMatchError(c.dir, arg)
	}
	return local, err
}

// requireLocalOrImport is like requireLocal, and also accepts a local copy that
// only caches an import.
func (c *Client) requireLocalOrImport(ctx context.Context, arg string) (*control.LocalVolume, error) {
	local, err := c.daemon.findIncludingImports(ctx, arg, c.remotes.givenURL)
	if local == nil && err == nil {
		err = noMatchError(c.dir, arg)
	}
	return local, err
}

// access returns the local volume that arg means, together with the remote and
// the credentials that this command uses for it.
func (c *Client) access(ctx context.Context, arg string) (control.Access, error) {
	local, err := c.requireLocal(ctx, arg)
	if err != nil {
		return control.Access{}, err
	}
	e, err := c.remotes.endpoint(arg, local)
	return control.Access{Ref: local.Ref, Endpoint: e}, err
}

// A location says in which remote to look up a volume, and by which id or name.
type location struct {
	idOrName string
	endpoint control.Endpoint
	// local is the local volume that the argument matches, or nil. Its remote need
	// not be the endpoint.
	local *control.LocalVolume
}

// locate turns a VOLUME argument into a location. This client need not have the volume.
func (c *Client) locate(ctx context.Context, arg string) (loc location, err error) {
	loc.idOrName = arg
	loc.local, err = c.daemon.find(ctx, arg, control.Query{URL: c.remotes.givenURL})
	if err != nil {
		return loc, err
	}
	if loc.local != nil && loc.local.ByPath && isIDOrName(arg) && c.remotes.hasVolumeNamed(ctx, arg) {
		// An argument that is both a volume's name and a relative path means the volume.
		loc.local = nil
	}
	switch {
	case loc.local == nil && !isIDOrName(arg):
		return loc, noMatchError(c.dir, arg)
	case loc.local != nil && loc.local.ByPath:
		loc.idOrName = loc.local.Ref.ID.String()
	}
	loc.endpoint, err = c.remotes.endpoint(loc.idOrName, loc.local)
	return loc, err
}

// localInSameRemote reports whether there is a local volume, and its own remote
// is the one that the command uses.
func (loc location) localInSameRemote() bool {
	return loc.local != nil && loc.local.Endpoint.URL == loc.endpoint.URL
}
