package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"time"

	"graft/cmd/internal/control"
)

func (d *daemon) routes() control.Handlers {
	h := control.Handlers{}
	control.Find.Handle(h, d.find)
	control.Statuses.Handle(h, d.statuses)
	control.SetCacheSize.Handle(h, d.setCacheSize)
	control.Mount.Handle(h, d.mount)
	control.AwaitUnmount.Handle(h, d.awaitUnmount)
	control.Unmount.Handle(h, d.unmount)
	control.Retract.Handle(h, d.retract)
	control.Push.Handle(h, d.push)
	control.Pull.Handle(h, d.pull)
	control.Resolve.Handle(h, d.resolve)
	control.Replace.Handle(h, d.replace)
	control.BeginImport.Handle(h, d.beginImport)
	control.Stage.Handle(h, d.stage)
	control.Hydrate.Handle(h, d.hydrate)
	control.Release.Handle(h, d.release)
	control.Verify.Handle(h, d.verify)
	control.Forget.Handle(h, d.forget)
	for name, handler := range h {
		h[name] = func(ctx context.Context, s *control.Session, body json.RawMessage) (json.RawMessage, error) {
			if !d.beginCall() {
				return nil, control.ErrStopping
			}
			defer d.calls.Done()
			res, err := handler(ctx, s, body)
			if err != nil && ctx.Err() == nil {
				d.log.Info("request failed", "method", name, "error", err)
			}
			return res, err
		}
	}
	control.Stop.Handle(h, d.stopOnRequest)
	return h
}

func (d *daemon) beginCall() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return false
	}
	d.calls.Add(1)
	return true
}

func (d *daemon) accept(listener *net.UnixListener) {
	for {
		socket, err := listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			d.log.Warn("accept a command", "error", err)
			time.Sleep(time.Second)
		default:
			d.admit(socket)
		}
	}
}

// admit greets a command, unless the daemon is leaving. Then the command has
// sent nothing yet, and starts the next daemon.
func (d *daemon) admit(socket *net.UnixConn) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		socket.Close()
		return
	}
	d.sessions[socket] = true
	d.greeted++
	go func() {
		control.Serve(d.ctx, socket, d.handlers)
		d.dismiss(socket)
	}()
}

func (d *daemon) dismiss(socket *net.UnixConn) {
	d.mu.Lock()
	d.sessions[socket] = false
	d.mu.Unlock()
	d.leaveIfIdle()
	d.poke()

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() == nil {
		delete(d.sessions, socket)
		socket.Close()
	}
}

func (d *daemon) setCacheSize(_ context.Context, _ *control.Session, size int64) (control.None, error) {
	d.store.SetCacheSize(max(size, 1))
	return control.None{}, nil
}
