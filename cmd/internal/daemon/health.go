package daemon

import (
	"fmt"
	"net/http"

	"graft/cmd/internal/control"
	"graft/cmd/internal/human"
)

// serveHealth answers 200 if `graft status --check` would succeed, and 503 if not.
func (d *daemon) serveHealth(w http.ResponseWriter, r *http.Request) {
	maxLag := control.DefaultMaxLag
	if query := r.URL.Query(); query.Has("max-lag") {
		var err error
		if maxLag, err = human.ParseDuration(query.Get("max-lag")); err != nil {
			http.Error(w, "max-lag: "+err.Error(), http.StatusBadRequest)
			return
		}
	}
	if !d.lifecycle.beginCall() {
		http.Error(w, control.ErrStopping.Error(), http.StatusServiceUnavailable)
		return
	}
	defer d.lifecycle.endCall()
	rows, err := d.statuses(r.Context(), nil, nil)
	if err == nil {
		err = control.Check(rows, maxLag)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, "ok") // the caller may have gone
}
