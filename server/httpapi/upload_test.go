package httpapi

import (
	"context"
	"iter"
	"sync"
	"testing"
	"time"

	"graft"
	"graft/remote"
)

// A crawlingRemote moves bytes to its store until it is let go.
type crawlingRemote struct {
	remote.Remote
	letGo chan struct{}
}

func (r crawlingRemote) WritePages(ctx context.Context, id graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	remote.MeterOf(ctx).Add(1)
	select {
	case <-r.letGo:
	case <-ctx.Done():
	}
	return r.Remote.WritePages(ctx, id, pages)
}

func TestAClientHearsThatItsPagesMoveOnToTheStore(t *testing.T) {
	backend := crawlingRemote{newBackend(t), make(chan struct{})}
	client := clientOf(t, listen(t, New(backend, Options{Heartbeat: 10 * time.Millisecond})), "")
	id := must(client.Create(t.Context(), graft.NewVolumeID(), "")).ID
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	heard := sync.OnceFunc(func() { close(backend.letGo) })
	want(t, errorOf(client.WritePages(remote.WithMeter(ctx, func(int64) { heard() }), id, remote.PagesOf(somePages(1)))), nil)
}
