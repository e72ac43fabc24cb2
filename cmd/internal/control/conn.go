package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"graft/cmd/internal/datadir"
	"graft/remote"
)

// A Conn is a command's connection. The daemon stays while it is open.
type Conn struct {
	// Warn is told the daemon's warnings. It may be nil.
	Warn func(text string)

	dir    datadir.Dir
	socket *net.UnixConn
	in     *json.Decoder
	hello  greeting

	stopWatch func()
}

// ErrNoDaemon is a socket that nobody listens on, or one whose daemon left
// without a greeting.
var ErrNoDaemon = errors.New("no daemon is running")

func greet(ctx context.Context, dir datadir.Dir, socket *net.UnixConn) (*Conn, error) {
	c := &Conn{dir: dir, socket: socket, in: json.NewDecoder(socket), stopWatch: watchForKill(dir)}
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	err := c.in.Decode(&c.hello)
	switch {
	case !stop():
		err = context.Cause(ctx)
	case err != nil:
		err = ErrNoDaemon
	case c.hello.Error != nil:
		err = c.hello.Error
	default:
		return c, nil
	}
	c.stopWatch()
	socket.Close()
	return nil, err
}

// PID returns the daemon's process id.
func (c *Conn) PID() int { return c.hello.PID }

// CheckRevision fails for a daemon that still runs from before an upgrade.
func (c *Conn) CheckRevision() error {
	if c.hello.Revision < revision {
		return c.otherRelease()
	}
	return nil
}

func (c *Conn) otherRelease() error {
	return fmt.Errorf("the daemon (pid %d) is of another release: end it with `graft daemon stop`", c.PID())
}

// Close hangs up. If that ends the daemon, Close waits for it, so that the
// data directory is at rest when the command returns.
func (c *Conn) Close() {
	_ = c.socket.CloseWrite()
	_ = c.socket.SetReadDeadline(time.Now().Add(time.Minute))
	_, _ = io.Copy(io.Discard, c.socket)
	c.stopWatch()
	c.socket.Close()
}

// Call runs the method in the daemon. When ctx ends the daemon is told, and
// Call waits until it has undone what it must.
func (m Method[Request, Response]) Call(ctx context.Context, c *Conn, req Request, progress remote.Progress) (res Response, err error) {
	if c.hello.Protocol != protocol && string(m) != string(Stop) {
		return res, c.otherRelease()
	}
	body, err := json.Marshal(req)
	if err != nil {
		return res, err
	}
	out := json.NewEncoder(c.socket)
	// If the daemon has gone, reading tells how.
	_ = out.Encode(request{Method: string(m), Body: body})
	canceled := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = out.Encode(request{Cancel: true})
		close(canceled)
	})
	defer func() {
		// A late cancellation must not overtake the next request.
		if !stop() {
			<-canceled
		}
	}()
	for {
		var r reply
		switch err := c.in.Decode(&r); {
		case err != nil:
			return res, c.lost()
		case r.Progress != nil:
			progress.Report(r.Progress[0], r.Progress[1])
		case r.Warning != "":
			if c.Warn != nil {
				c.Warn(r.Warning)
			}
		case r.Error != nil:
			return res, r.Error
		default:
			err := json.Unmarshal(r.Body, &res)
			return res, err
		}
	}
}

func (c *Conn) lost() error {
	return fmt.Errorf("the daemon (pid %d) has ended; its log is %s", c.PID(), c.dir.Log())
}
