package daemon

import (
	"context"
	"errors"
	"fmt"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote/pool"
)

// An import cache is a local copy that exists only because `graft import` kept its
// pages there (settings.Imported). The user never asked for it, so it must not
// change what any command does. It is dropped wherever it would.

// mayShareHistory reports false only if r is known to lack the volume's commits.
func (v *volume) mayShareHistory(ctx context.Context, r *pool.Remote) bool {
	return !isMissingOrDiverged(v.replica.CheckContinuesHistory(ctx, r))
}

// checkImport fails if the remote has lost the imported commit. The volume is
// then in the state "rejected".
func (v *volume) checkImport(ctx context.Context, endpoint control.Endpoint) error {
	err := v.withEndpoint(ctx, endpoint, v.replica.ConfirmBase)
	if errors.Is(err, graft.ErrDiverged) {
		// The error is not wrapped, because `graft resolve` has nothing to do here.
		return fmt.Errorf("%s; import the file again", err.Error())
	}
	return err
}

// dropImportCacheUnless removes the volume's local copy if that is an unused
// import cache, and keep reports false for it.
func (t *volumeTable) dropImportCacheUnless(ctx context.Context, id graft.VolumeID, keep func(*volume) bool) {
	v := t.lookup(control.Ref{ID: id})
	if v == nil || !v.currentSettings().Imported || keep(v) {
		return
	}
	if _, err := t.removeIfUnused(ctx, v.ref()); err != nil {
		t.log.Warn("drop the copy of an import", "volume", id, "error", err)
	}
}

// dropForeignImportCache removes the volume's import cache if that has another URL
// than the endpoint, or another history than the endpoint's remote.
func (t *volumeTable) dropForeignImportCache(ctx context.Context, id graft.VolumeID, endpoint control.Endpoint) error {
	r, err := t.remotes.get(endpoint)
	if err != nil {
		return err
	}
	defer r.Release()
	t.dropImportCacheUnless(ctx, id, func(v *volume) bool {
		return v.currentSettings().Remote == endpoint.URL && v.mayShareHistory(ctx, r)
	})
	return nil
}

// dropSupersededImportCaches removes the import caches of the volumes that had v's
// name in the same remote before v did.
func (t *volumeTable) dropSupersededImportCaches(ctx context.Context, v *volume) {
	url := v.currentSettings().Remote
	name := v.replica.Name()
	for _, other := range t.all() {
		if other != v && other.currentSettings().Remote == url && name != "" && other.replica.Name() == name {
			t.dropImportCacheUnless(ctx, other.id(), func(*volume) bool { return false })
		}
	}
}
