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

// A slowUploadRemote reports progress on an upload, and then blocks until unblock is closed.
type slowUploadRemote struct {
	remote.Remote
	unblock chan struct{}
}

func (r slowUploadRemote) WritePages(ctx context.Context, id graft.VolumeID, pages iter.Seq2[remote.Page, error]) ([]remote.Segment, error) {
	remote.MeterOf(ctx).Add(1)
	select {
	case <-r.unblock:
	case <-ctx.Done():
	}
	return r.Remote.WritePages(ctx, id, pages)
}

func TestAClientSeesTheServersUploadProgress(t *testing.T) {
	backend := slowUploadRemote{newBackend(t), make(chan struct{})}
	client := clientOf(t, listen(t, New(backend, Options{Heartbeat: 10 * time.Millisecond})), "")
	id := must(client.Create(t.Context(), graft.NewVolumeID(), "")).ID
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	heard := sync.OnceFunc(func() { close(backend.unblock) })
	want(t, errorOf(client.WritePages(remote.WithMeter(ctx, func(int64) { heard() }), id, remote.PagesOf(somePages(1)))), nil)
}
