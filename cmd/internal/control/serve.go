package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
	"time"

	"graft"
	"graft/cmd/internal/datadir"
)

// Listen opens dir's socket. The caller holds the directory's lock, and has a
// umask that keeps others out.
func Listen(dir datadir.Dir) (l *net.UnixListener, err error) {
	if err := Unlisten(dir); err != nil {
		return nil, err
	}
	err = atSocket(dir, func(addr *net.UnixAddr) error {
		l, err = net.ListenUnix("unix", addr)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The address may name a descriptor that is closed by now.
	l.SetUnlinkOnClose(false)
	return l, os.Chmod(dir.Path(socketName), 0o600)
}

// Unlisten removes dir's socket.
func Unlisten(dir datadir.Dir) error {
	if err := os.Remove(dir.Path(socketName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Refuse tells the command that spawned a daemon why it cannot start.
func Refuse(socket *net.UnixConn, cause error) {
	_ = json.NewEncoder(socket).Encode(greeting{Protocol: protocol, Error: toWire(cause)})
}

// Farewell answers a command's next call in advance, so that it can tell a
// daemon that was stopped from one that crashed.
func Farewell(socket *net.UnixConn) {
	_ = socket.SetWriteDeadline(time.Now().Add(time.Second))
	_ = json.NewEncoder(socket).Encode(reply{Error: toWire(ErrStopping)})
}

// Handlers are the methods that a daemon serves, by name.
type Handlers map[string]func(context.Context, *Session, json.RawMessage) (json.RawMessage, error)

// Handle makes serve the method's implementation.
func (m Method[Request, Response]) Handle(h Handlers, serve func(context.Context, *Session, Request) (Response, error)) {
	h[string(m)] = func(ctx context.Context, s *Session, body json.RawMessage) (json.RawMessage, error) {
		var req Request
		if err := json.Unmarshal(body, &req); err != nil {
			return nil, fmt.Errorf("%w: request to %s: %w", graft.ErrInvalid, m, err)
		}
		res, err := serve(ctx, s, req)
		if err != nil {
			return nil, err
		}
		return json.Marshal(res)
	}
}

// A Session is the daemon's end of a connection.
type Session struct {
	socket   *net.UnixConn
	onHangUp []func()

	// mu guards writing to the socket, and reported.
	mu       sync.Mutex
	reported time.Time
}

// Serve answers a command until it hangs up. It leaves the socket open.
func Serve(ctx context.Context, socket *net.UnixConn, handlers Handlers) {
	s := &Session{socket: socket}
	if json.NewEncoder(socket).Encode(greeting{Protocol: protocol, Revision: revision, PID: os.Getpid()}) != nil {
		return
	}
	var calls sync.WaitGroup
	cancel := func() {}
	for in := json.NewDecoder(socket); ; {
		var req request
		err := in.Decode(&req)
		cancel()
		calls.Wait()
		if err != nil {
			break
		}
		if !req.Cancel {
			callCtx, cancelCall := context.WithCancel(ctx)
			cancel = cancelCall
			calls.Go(func() {
				defer cancelCall()
				s.answer(callCtx, handlers, req)
			})
		}
	}
	for _, f := range s.onHangUp {
		f()
	}
}

func (s *Session) answer(ctx context.Context, handlers Handlers, req request) {
	var body json.RawMessage
	err := fmt.Errorf("%w: this daemon cannot %s: end it with `graft daemon stop`", graft.ErrUnsupported, req.Method)
	if handler := handlers[req.Method]; handler != nil {
		body, err = handler(ctx, s, req.Body)
	}
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	s.send(reply{Body: body, Error: toWire(err)})
}

func (s *Session) send(r reply) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = json.NewEncoder(s.socket).Encode(r)
}

// OnHangUp runs f once the command has gone.
func (s *Session) OnHangUp(f func()) { s.onHangUp = append(s.onHangUp, f) }

// Warnf shows the user a warning.
func (s *Session) Warnf(format string, args ...any) {
	s.send(reply{Warning: fmt.Sprintf(format, args...)})
}

// Progress is a remote.Progress that reaches the command's bar. It never waits:
// a command that was suspended must not hold up a volume.
func (s *Session) Progress(done, total int64) {
	if !s.mu.TryLock() {
		return
	}
	if time.Since(s.reported) < 100*time.Millisecond {
		s.mu.Unlock()
		return
	}
	s.reported = time.Now()
	go func() {
		defer s.mu.Unlock()
		_ = json.NewEncoder(s.socket).Encode(reply{Progress: &[2]int64{done, total}})
	}()
}
