package daemon

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"graft/cmd/internal/control"
)

// pushPollInterval is how often a daemon that stays only for its pushes checks
// whether they are done.
const pushPollInterval = 250 * time.Millisecond

// An activity is what keeps a daemon running, apart from its sessions.
type activity int

const (
	idle activity = iota
	// pushing means that only background pushes are left. Nothing signals their
	// end, so the lifecycle polls.
	pushing
	// serving lasts at least until the next call of recheckIdle.
	serving
)

// A lifecycle decides when the daemon stops. A session is one command's
// connection, and a call is one request in progress.
//
// Once the daemon is stopping, no session and no call begins. It never stops for
// being idle while a session is open.
type lifecycle struct {
	// ctx ends, with the cause control.ErrStopping, when the daemon begins to stop.
	ctx    context.Context
	cancel context.CancelCauseFunc
	calls  sync.WaitGroup
	// recheck wakes stopWhenIdle.
	recheck chan struct{}

	// mu guards the fields below. It is also held to end ctx, and to add to calls.
	mu sync.Mutex
	// sessions is true for each connection whose command has not hung up yet.
	sessions map[*net.UnixConn]bool
	// sessionsBegun counts all the sessions since the start.
	sessionsBegun uint64
}

func newLifecycle() *lifecycle {
	ctx, cancel := context.WithCancelCause(context.Background())
	return &lifecycle{ctx: ctx, cancel: cancel, recheck: make(chan struct{}, 1), sessions: map[*net.UnixConn]bool{}}
}

func (l *lifecycle) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cancel(control.ErrStopping)
}

// beginCall reports false if the daemon is stopping. Otherwise the store stays
// open until the caller calls endCall.
func (l *lifecycle) beginCall() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return false
	}
	l.calls.Add(1)
	return true
}

func (l *lifecycle) endCall() { l.calls.Done() }

// awaitCalls may be called only after the daemon has begun to stop.
func (l *lifecycle) awaitCalls() { l.calls.Wait() }

// beginSession reports false if the daemon is stopping.
func (l *lifecycle) beginSession(socket *net.UnixConn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return false
	}
	l.sessions[socket] = true
	l.sessionsBegun++
	return true
}

// endSession is called when a command has hung up. It closes the socket, unless
// the daemon is now stopping. The exit of the process then closes the socket,
// which tells the command that the daemon is gone.
func (l *lifecycle) endSession(socket *net.UnixConn, currentActivity func() activity) {
	l.mu.Lock()
	l.sessions[socket] = false
	l.mu.Unlock()
	l.stopIfIdle(currentActivity)
	l.recheckIdle()

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() == nil {
		delete(l.sessions, socket)
		socket.Close()
	}
}

// notifyOpenSessions tells the commands that are still connected that the daemon
// has stopped, so that they do not report a crash.
func (l *lifecycle) notifyOpenSessions() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for socket, open := range l.sessions {
		if open {
			control.AnnounceStop(socket)
		}
	}
}

// recheckIdle says that the daemon may have become idle. It never blocks.
func (l *lifecycle) recheckIdle() {
	select {
	case l.recheck <- struct{}{}:
	default:
	}
}

// stopWhenIdle returns once the daemon is stopping, for whatever reason.
func (l *lifecycle) stopWhenIdle(currentActivity func() activity) {
	for {
		var poll <-chan time.Time
		if l.stopIfIdle(currentActivity) == pushing {
			poll = time.After(pushPollInterval)
		}
		select {
		case <-l.ctx.Done():
			return
		case <-l.recheck:
		case <-poll:
		}
	}
}

// stopIfIdle stops the daemon if it has neither a session nor any other activity,
// and returns the activity that it found.
//
// Only a session can start an activity. So if no session is open at first, and
// none begins meanwhile, an answer of idle is still true at the end.
func (l *lifecycle) stopIfIdle(currentActivity func() activity) activity {
	l.mu.Lock()
	hasSession := slices.Contains(slices.Collect(maps.Values(l.sessions)), true)
	begunBefore := l.sessionsBegun
	l.mu.Unlock()
	if hasSession || l.ctx.Err() != nil {
		return serving
	}
	if found := currentActivity(); found != idle {
		return found
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sessionsBegun != begunBefore {
		return serving // that session checks again when it ends
	}
	l.cancel(control.ErrStopping)
	return idle
}
