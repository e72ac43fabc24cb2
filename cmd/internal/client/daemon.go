package client

import (
	"cmp"
	"context"
	"os"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/ui"
)

// A daemonConn is a command's connection to the daemon of its data directory. It
// connects at the first call, and starts the daemon if none is running.
type daemonConn struct {
	dir datadir.Dir
	// cacheSize is the user's --cache-size, or nil. The daemon is told it as soon
	// as the connection is made.
	cacheSize *int64
	// conn is nil until the command has connected.
	conn *control.Conn
}

// connect connects to the daemon, and starts it if none is running.
func (d *daemonConn) connect(ctx context.Context) error {
	if d.conn != nil {
		return nil
	}
	if err := d.saveCacheSize(); err != nil {
		return err
	}
	conn, err := control.Connect(ctx, d.dir)
	if err != nil {
		return err
	}
	return d.use(ctx, conn)
}

// connectIfRunning fails with control.ErrNoDaemon where connect would start a
// daemon. The command must not be connected yet.
func (d *daemonConn) connectIfRunning(ctx context.Context) error {
	conn, err := control.Dial(ctx, d.dir)
	if err != nil {
		return err
	}
	return d.use(ctx, conn)
}

// requireCurrent connects, and fails if the daemon's revision of the control protocol is
// lower than this command's. Call it before sending a field that an older daemon would
// silently ignore, and raise the revision when you add such a field.
func (d *daemonConn) requireCurrent(ctx context.Context) error {
	if err := d.connect(ctx); err != nil {
		return err
	}
	return d.conn.CheckRevision()
}

func (d *daemonConn) use(ctx context.Context, conn *control.Conn) (err error) {
	d.conn = conn
	conn.Warn = func(text string) { ui.Warn("%s", text) }
	if d.cacheSize != nil {
		_, err = control.SetCacheSize.Call(ctx, conn, *d.cacheSize, nil)
	}
	return err
}

func (d *daemonConn) saveCacheSize() error {
	if saved, ok := d.dir.CacheSize(); d.cacheSize == nil || ok && saved == *d.cacheSize {
		return nil
	}
	if err := cmp.Or(d.dir.Make(), d.dir.CheckOwner()); err != nil {
		return err
	}
	return d.dir.SetCacheSize(*d.cacheSize)
}

func (d *daemonConn) close(ctx context.Context) {
	if _, err := os.Stat(string(d.dir)); d.conn == nil && d.cacheSize != nil && err == nil {
		// The command did not need the daemon, but --cache-size must still take effect.
		if err := d.saveCacheSize(); err != nil {
			ui.Warn("%v", err)
		}
		_ = d.connectIfRunning(ctx) // the next daemon reads the saved size
	}
	if d.conn != nil {
		d.conn.Close()
	}
}

// call runs a method in the daemon, and starts the daemon if none is running.
func call[Request, Response any](ctx context.Context, d *daemonConn, m control.Method[Request, Response], req Request) (res Response, err error) {
	if err := d.connect(ctx); err != nil {
		return res, err
	}
	return m.Call(ctx, d.conn, req, nil)
}

// callWithProgress is like call, and shows a progress bar with the label.
func callWithProgress[Request, Response any](ctx context.Context, d *daemonConn, label string, m control.Method[Request, Response], req Request) (res Response, err error) {
	if err := d.connect(ctx); err != nil {
		return res, err
	}
	bar := ui.NewBar(label, ui.Bytes)
	defer bar.Close()
	warn := d.conn.Warn
	defer func() { d.conn.Warn = warn }()
	d.conn.Warn = func(text string) {
		bar.Close()
		warn(text)
	}
	return m.Call(ctx, d.conn, req, bar.Report)
}

// find returns the local volume that a VOLUME argument means, or nil if there is
// none. It adds the argument to the query. It starts no daemon in a data
// directory that has never had one.
func (d *daemonConn) find(ctx context.Context, arg string, query control.Query) (*control.LocalVolume, error) {
	if d.conn == nil && !d.dir.HasState() {
		return nil, nil
	}
	path, err := datadir.RealPath(arg)
	if err != nil && !isIDOrName(arg) {
		return nil, err
	}
	query.Path = path
	if isIDOrName(arg) {
		query.IDOrName = arg
	}
	return call(ctx, d, control.Find, query)
}

// findIncludingImports is like find, but if no other volume matches, it also
// returns a local copy that only caches an import. It prefers a volume whose
// remote is url.
func (d *daemonConn) findIncludingImports(ctx context.Context, arg, url string) (*control.LocalVolume, error) {
	return d.find(ctx, arg, control.Query{URL: url, Imported: true})
}

// allStatuses returns the status of every local volume. It starts no daemon in a
// data directory that has never had one.
func (d *daemonConn) allStatuses(ctx context.Context) ([]control.Status, error) {
	if !d.dir.HasState() {
		return nil, nil
	}
	return call(ctx, d, control.Statuses, nil)
}

// status returns the status of a local volume. It returns the zero Status if the
// daemon no longer has the volume.
func (d *daemonConn) status(ctx context.Context, ref control.Ref) (control.Status, error) {
	statuses, err := call(ctx, d, control.Statuses, &ref)
	if len(statuses) == 0 {
		return control.Status{}, err
	}
	return statuses[0], err
}

// isRejected reports false if the daemon does not answer. Callers drop or
// resolve a rejected volume, so false is the safe answer.
func (d *daemonConn) isRejected(ctx context.Context, ref control.Ref) bool {
	status, _ := d.status(ctx, ref)
	return status.State == "rejected"
}

// push has the daemon push a volume, and shows a progress bar.
func (d *daemonConn) push(ctx context.Context, req control.PushRequest) (graft.LSN, error) {
	return callWithProgress(ctx, d, "pushing", control.Push, req)
}
