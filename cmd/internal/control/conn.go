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

// A Conn is the command's end of a connection. The daemon does not exit for being
// idle while a connection is open.
type Conn struct {
	// Warn is called with each warning from the daemon. It may be nil.
	Warn func(text string)

	dir      datadir.Dir
	socket   *net.UnixConn
	in       *json.Decoder
	greeting greeting

	// stopWatch ends the goroutine of watchForKill.
	stopWatch func()
}

// ErrNoDaemon means that no daemon listens on the socket, or that the daemon exited
// before it sent a greeting.
var ErrNoDaemon = errors.New("no daemon is running")

// readGreeting waits for the daemon's greeting. If it fails, it closes the socket.
func readGreeting(ctx context.Context, dir datadir.Dir, socket *net.UnixConn) (*Conn, error) {
	c := &Conn{dir: dir, socket: socket, in: json.NewDecoder(socket), stopWatch: watchForKill(dir)}
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	err := c.in.Decode(&c.greeting)
	switch {
	case !stop():
		err = context.Cause(ctx)
	case err != nil:
		err = ErrNoDaemon
	case c.greeting.Error != nil:
		err = c.greeting.Error
	default:
		return c, nil
	}
	c.stopWatch()
	socket.Close()
	return nil, err
}

// PID returns the daemon's process id.
func (c *Conn) PID() int { return c.greeting.PID }

// CheckRevision fails if the daemon has a lower revision than this command, which can
// happen when it has kept running through an upgrade.
func (c *Conn) CheckRevision() error {
	if c.greeting.Revision < revision {
		return c.otherReleaseError()
	}
	return nil
}

func (c *Conn) otherReleaseError() error {
	return fmt.Errorf("the daemon (pid %d) is of another release: end it with `graft daemon stop`", c.PID())
}

// Close closes the connection, and waits for the daemon to close its end. An idle
// daemon does that only as it exits, so nothing is still writing to the data
// directory when the command returns.
func (c *Conn) Close() {
	_ = c.socket.CloseWrite()
	_ = c.socket.SetReadDeadline(time.Now().Add(time.Minute))
	_, _ = io.Copy(io.Discard, c.socket)
	c.stopWatch()
	c.socket.Close()
}

// Call runs the method in the daemon. If ctx ends, Call asks the daemon to cancel the
// method, and still waits for the reply, so that the daemon has finished cleaning up
// when Call returns. progress may be nil.
func (m Method[Request, Response]) Call(ctx context.Context, c *Conn, req Request, progress remote.Progress) (res Response, err error) {
	if c.greeting.Protocol != protocol && string(m) != string(Stop) {
		return res, c.otherReleaseError()
	}
	body, err := json.Marshal(req)
	if err != nil {
		return res, err
	}
	out := json.NewEncoder(c.socket)
	// A write fails only if the daemon has gone. Reading the reply then gives the
	// better error, because a daemon that was stopped says so before it exits.
	_ = out.Encode(request{Method: string(m), Body: body})
	canceled := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = out.Encode(request{Cancel: true})
		close(canceled)
	})
	defer func() {
		// Wait until the cancellation is written. Otherwise it could arrive after the
		// next request, and cancel that one.
		if !stop() {
			<-canceled
		}
	}()
	for {
		var r reply
		switch err := c.in.Decode(&r); {
		case err != nil:
			return res, c.daemonEndedError()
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

func (c *Conn) daemonEndedError() error {
	return fmt.Errorf("the daemon (pid %d) has ended; its log is %s", c.PID(), c.dir.Log())
}
