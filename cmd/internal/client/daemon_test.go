package client

import (
	"testing"

	"graft/cmd/internal/control"
)

func TestNoDaemonIsStartedToFindNothing(t *testing.T) {
	d := &daemonConn{dir: newDir(t)}
	local, err := d.find(t.Context(), "v", control.Query{})
	must(t, err)
	statuses, err := d.allStatuses(t.Context())
	must(t, err)
	if local != nil || statuses != nil || d.conn != nil {
		t.Errorf("got %v and %v, with the connection %v", local, statuses, d.conn)
	}
}

func TestCacheSizeTakesEffectWhetherOrNotTheCommandNeedsTheDaemon(t *testing.T) {
	for _, needsDaemon := range []bool{true, false} {
		fake := newFakeDaemon(t)
		answer(fake, control.SetCacheSize, control.None{}, nil)
		d := &daemonConn{dir: fake.dir, cacheSize: new(int64(1000))}
		if needsDaemon {
			_, err := d.allStatuses(t.Context())
			must(t, err)
		}
		d.close(t.Context())
		equal(t, "the running daemon's size", onlyRequestTo(t, fake, control.SetCacheSize), 1000)
		saved, _ := fake.dir.CacheSize()
		equal(t, "the saved size", saved, 1000)
	}
}
