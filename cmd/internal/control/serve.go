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

// Listen creates dir's socket. The caller must hold the directory's lock. Its umask
// must keep other users out, because the socket's mode is set only afterwards.
func Listen(dir datadir.Dir) (l *net.UnixListener, err error) {
	if err := RemoveSocket(dir); err != nil {
		return nil, err
	}
	err = withSocketAddr(dir, func(addr *net.UnixAddr) error {
		l, err = net.ListenUnix("unix", addr)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The address may refer to a descriptor that withSocketAddr has closed, so unlinking
	// it could remove another file.
	l.SetUnlinkOnClose(false)
	return l, os.Chmod(dir.Path(socketName), 0o600)
}

// RemoveSocket removes dir's socket.
func RemoveSocket(dir datadir.Dir) error {
	if err := os.Remove(dir.Path(socketName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// ReportStartFailure tells the command that spawned this daemon why the daemon cannot start.
func ReportStartFailure(socket *net.UnixConn, cause error) {
	_ = json.NewEncoder(socket).Encode(greeting{Protocol: protocol, Error: toWire(cause)})
}

// AnnounceStop sends ErrStopping as the reply to a command's next call, before that call
// is made. The command can then tell a daemon that was stopped from one that crashed.
func AnnounceStop(socket *net.UnixConn) {
	_ = socket.SetWriteDeadline(time.Now().Add(time.Second))
	_ = json.NewEncoder(socket).Encode(reply{Error: toWire(ErrStopping)})
}

// Handlers are the methods that a daemon serves, by name.
type Handlers map[string]func(context.Context, *Session, json.RawMessage) (json.RawMessage, error)

// Handle adds serve to h as the implementation of the method.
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

// progressInterval is the shortest time between two progress reports.
const progressInterval = 100 * time.Millisecond

// A Session is the daemon's end of a connection.
type Session struct {
	socket   *net.UnixConn
	onHangUp []func()

	// mu guards writes to the socket, and lastProgress.
	mu           sync.Mutex
	lastProgress time.Time
}

// Serve sends the greeting, and answers calls until the command closes the connection
// or sends a line that is no request. The caller closes the socket.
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
		// Whatever arrives ends the call in progress: a Cancel, the end of the
		// connection, or another request.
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

// OnHangUp has Serve call f after the connection has ended and the last call has
// returned.
func (s *Session) OnHangUp(f func()) { s.onHangUp = append(s.onHangUp, f) }

// Warnf shows the user a warning.
func (s *Session) Warnf(format string, args ...any) {
	s.send(reply{Warning: fmt.Sprintf(format, args...)})
}

// Progress is a remote.Progress that moves the command's progress bar. It never
// blocks, because a suspended command that does not read its socket must not stall a
// volume. It drops reports that come too fast, or while a write is under way.
func (s *Session) Progress(done, total int64) {
	if !s.mu.TryLock() {
		return
	}
	if time.Since(s.lastProgress) < progressInterval {
		s.mu.Unlock()
		return
	}
	s.lastProgress = time.Now()
	// The goroutine takes over the lock, so the report is written before the call's
	// final reply, and cannot be mistaken for progress of the next call.
	go func() {
		defer s.mu.Unlock()
		_ = json.NewEncoder(s.socket).Encode(reply{Progress: &[2]int64{done, total}})
	}()
}
