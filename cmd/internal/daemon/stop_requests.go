package daemon

import (
	"sync"
	"time"
)

// hangUpTimeout is how long the daemon's exit waits for each `graft daemon stop`
// to read its answer.
const hangUpTimeout = 5 * time.Second

// stopRequests passes the outcome of the shutdown to the commands that asked for it.
type stopRequests struct {
	// answered is closed once warnings and err are set.
	answered chan struct{}
	warnings []string
	err      error

	// mu guards hangUps, which has a channel for each command. The channel is
	// closed when the command hangs up.
	mu      sync.Mutex
	hangUps []chan struct{}
}

func newStopRequests() *stopRequests { return &stopRequests{answered: make(chan struct{})} }

// add registers a command. The caller must call hungUp when that command has gone.
func (r *stopRequests) add() (hungUp func()) {
	hangUp := make(chan struct{})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hangUps = append(r.hangUps, hangUp)
	return func() { close(hangUp) }
}

// awaitAnswer returns the outcome of the shutdown.
func (r *stopRequests) awaitAnswer() (warnings []string, err error) {
	<-r.answered
	return r.warnings, r.err
}

// answer publishes the outcome, and waits until the commands have received it.
func (r *stopRequests) answer(warnings []string, err error) {
	r.warnings = warnings
	r.err = err
	close(r.answered)
	r.mu.Lock()
	hangUps := r.hangUps
	r.mu.Unlock()
	for _, hangUp := range hangUps {
		select {
		case <-hangUp:
		case <-time.After(hangUpTimeout):
		}
	}
}
