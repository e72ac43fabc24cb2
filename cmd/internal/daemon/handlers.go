package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"time"

	"graft/cmd/internal/control"
	"graft/internal/retry"
)

// newHandlers returns the handler of each method of the control protocol.
func (d *daemon) newHandlers() control.Handlers {
	h := control.Handlers{}
	control.Find.Handle(h, d.find)
	control.Statuses.Handle(h, d.statuses)
	control.SetCacheSize.Handle(h, d.setCacheSize)
	control.Mount.Handle(h, d.mounter.mount)
	control.AwaitUnmount.Handle(h, d.mounter.awaitUnmount)
	control.Unmount.Handle(h, d.mounter.unmount)
	control.UndoMount.Handle(h, d.mounter.undoMount)
	control.Push.Handle(h, d.push)
	control.Pull.Handle(h, d.pull)
	control.Resolve.Handle(h, d.resolve)
	control.Replace.Handle(h, d.replace)
	control.BeginImport.Handle(h, d.importer.begin)
	control.Stage.Handle(h, d.importer.stage)
	control.Hydrate.Handle(h, d.hydrate)
	control.Dehydrate.Handle(h, d.dehydrate)
	control.Verify.Handle(h, d.verify)
	control.Forget.Handle(h, d.forget)
	for name, handler := range h {
		h[name] = func(ctx context.Context, session *control.Session, body json.RawMessage) (json.RawMessage, error) {
			if !d.lifecycle.beginCall() {
				return nil, control.ErrStopping
			}
			defer d.lifecycle.endCall()
			response, err := handler(ctx, session, body)
			if err != nil && ctx.Err() == nil {
				d.log.Info("request failed", "method", name, "error", err)
			}
			return response, err
		}
	}
	// Stop must not count as a call: it waits for the shutdown, which waits for all calls.
	control.Stop.Handle(h, d.stop)
	return h
}

func (d *daemon) acceptSessions(listener *net.UnixListener) {
	for attempt := range retry.Attempts(context.Background(), retry.Backoff{First: time.Second}) {
		socket, err := listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			d.log.Warn("accept a command", "error", err)
		default:
			d.startSession(socket)
			attempt.ResetBackoff()
		}
	}
}

// startSession serves a command in the background. If the daemon is stopping, it
// hangs up before the greeting. The command has then sent no request yet, and
// starts a new daemon.
func (d *daemon) startSession(socket *net.UnixConn) {
	if !d.lifecycle.beginSession(socket) {
		socket.Close()
		return
	}
	go func() {
		control.Serve(d.lifecycle.ctx, socket, d.handlers)
		d.lifecycle.endSession(socket, d.activity)
	}()
}

func (d *daemon) setCacheSize(_ context.Context, _ *control.Session, size int64) (control.None, error) {
	d.store.SetCacheSize(max(size, 1))
	return control.None{}, nil
}
