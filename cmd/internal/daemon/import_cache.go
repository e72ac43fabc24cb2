package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote/pool"
	"graft/replica"
)

// A copy that only caches an import must change nothing else. So it is dropped
// wherever it would stand in a command's way.

// addForImport keeps no credentials: the command's are for this import alone.
func (d *daemon) addForImport(ctx context.Context, req control.ImportRequest) (*volume, error) {
	l, err := d.link(req.Endpoint)
	if err != nil {
		return nil, err
	}
	defer l.Release()
	kept := settings{Sync: control.SyncOff, Imported: true}
	kept.setEndpoint(control.Endpoint{URL: req.Endpoint.URL}, d.Dir)
	return d.add(pool.Redirect(ctx, l), replica.Spec{Volume: req.Volume}, kept, "")
}

func (d *daemon) importsInto(v *volume) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, im := range d.imports {
		if im.volume == v {
			return true
		}
	}
	return false
}

// continuesIn reports false if the remote is known to have another history.
func (v *volume) continuesIn(ctx context.Context, l *pool.Remote) bool {
	err := v.Continues(ctx, l)
	return !absent(err) && !errors.Is(err, graft.ErrDiverged)
}

// checkImport fails, and leaves the copy rejected, if the remote has lost the import.
func (d *daemon) checkImport(ctx context.Context, v *volume, e control.Endpoint) error {
	err := d.borrow(ctx, v, e, v.Confirm)
	if errors.Is(err, graft.ErrDiverged) {
		// The error loses its kind, as there is nothing to resolve.
		return fmt.Errorf("%s; import the file again", err.Error())
	}
	return err
}

func (d *daemon) dropImportUnless(ctx context.Context, id graft.VolumeID, useful func(*volume) bool) {
	v := d.have(control.Ref{ID: id})
	if v == nil {
		return
	}
	if s, _ := v.state(); s.Imported && !useful(v) {
		if _, err := d.removeIfUnused(ctx, v.ref()); err != nil {
			d.log.Warn("drop the copy of an import", "volume", id, "error", err)
		}
	}
}

// dropImportUnlessIn keeps only a copy that is of that very remote.
func (d *daemon) dropImportUnlessIn(ctx context.Context, id graft.VolumeID, e control.Endpoint) error {
	l, err := d.link(e)
	if err != nil {
		return err
	}
	defer l.Release()
	d.dropImportUnless(ctx, id, func(v *volume) bool {
		s, _ := v.state()
		return s.Remote == e.URL && v.continuesIn(ctx, l)
	})
	return nil
}

// dropEarlierImports removes the copies of volumes that have lost their name to v.
func (d *daemon) dropEarlierImports(ctx context.Context, v *volume) {
	own, _ := v.state()
	for _, other := range d.allVolumes() {
		if s, _ := other.state(); other != v && s.Remote == own.Remote && v.Name() != "" && other.Name() == v.Name() {
			d.dropImportUnless(ctx, other.ID(), func(*volume) bool { return false })
		}
	}
}
