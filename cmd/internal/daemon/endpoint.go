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

// Each request brings the command's endpoint, whose URL or credentials may differ
// from those in the volume's settings. The daemon either adopts that endpoint for
// good, or uses it for the one request. Another URL may be a new way to the same
// store, or it may be a backup.

// checkRemote reports why the volume cannot be used through r.
func (v *volume) checkRemote(ctx context.Context, r *pool.Remote) error {
	return v.explainRemoteCheck(r, v.replica.CheckMayHaveBase(ctx, r))
}

// explainRemoteCheck interprets r's answer to the question whether it has the
// volume's base. If r has the volume's own URL, a "no" is not an error here: it
// still shows that the credentials work.
func (v *volume) explainRemoteCheck(r *pool.Remote, answer error) error {
	if !isMissingOrDiverged(answer) {
		return answer
	}
	if ownURL := v.currentSettings().Remote; r.URL() != ownURL {
		// The answer is not wrapped, because nothing is wrong with the volume itself.
		return fmt.Errorf("%s lives in %s, and cannot use %s: %s", v.label(), ownURL, r.URL(), answer.Error())
	}
	return nil
}

// errOtherURL refuses a request that came with another URL, but needs the volume's
// own remote. It does not wrap the cause, so that no caller retries.
func (v *volume) errOtherURL(cause error, given control.Endpoint) error {
	return fmt.Errorf("%s lives in %s: %s; if it has moved, run `graft push %[1]s --remote %[4]s`",
		v.label(), v.currentSettings().Remote, cause.Error(), given.URL)
}

// adoptEndpoint checks the endpoint, and makes it the volume's own. The caller
// holds the volume's id lock.
func (v *volume) adoptEndpoint(ctx context.Context, endpoint control.Endpoint) error {
	if v.currentSettings().endpoint() == endpoint {
		return nil
	}
	r, err := v.remotes.get(endpoint)
	if err != nil {
		return err
	}
	defer r.Release()
	if err := v.checkRemote(ctx, r); err != nil {
		return err
	}
	return v.setEndpoint(endpoint)
}

// setEndpoint is adoptEndpoint without the check.
func (v *volume) setEndpoint(endpoint control.Endpoint) error {
	if err := v.updateSettings(func(s *settings) { s.setEndpoint(endpoint, v.dir) }); err != nil {
		return err
	}
	r := v.remotes.getUnchecked(endpoint)
	v.mu.Lock()
	old := v.remote
	v.remote = r
	v.mu.Unlock()
	v.replica.SetRemote(r)
	old.Release()
	return nil
}

// withEndpoint runs work with a command's endpoint in place of the volume's own.
// Background pushes and pulls keep using the volume's own.
func (v *volume) withEndpoint(ctx context.Context, endpoint control.Endpoint, work func(context.Context) error) error {
	if v.currentSettings().endpoint() == endpoint {
		return work(ctx)
	}
	r, err := v.remotes.get(endpoint)
	if err != nil {
		return err
	}
	defer r.Release()
	answer := v.replica.CheckHasBase(ctx, r)
	if errors.Is(answer, graft.ErrGone) {
		// The base is below r's floor. If r is a backup, it may have gone on with
		// another history, so only a provisional pull may use it.
		if v.currentSettings().Remote != endpoint.URL && !replica.IsProvisional(ctx) {
			return work(ctx)
		}
	} else if err := v.explainRemoteCheck(r, answer); err != nil {
		return err
	}
	stopServing := r.ServePages(v.id())
	defer stopServing()
	return work(pool.Redirect(ctx, r))
}
