package replica

import (
	"testing"
	"testing/synctest"
)

// A busyHost cannot commit finished transactions until done is closed.
type busyHost struct {
	noHost
	done chan struct{}
}

func (h busyHost) CommitFinished() error {
	<-h.done
	return nil
}

func TestAHostThatCannotAnswerIsNotSynced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestClient(t, Options{})
		host := busyHost{done: make(chan struct{})}
		c.SetHost(host)
		state := c.Status().State
		close(host.done)
		if state != Ahead {
			t.Errorf("the state is %s, although the host may have a finished transaction", state)
		}
		c.expectState(Synced)
	})
}
