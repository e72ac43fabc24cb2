package httpapi

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
	"graft/remote/wire/wireconnect"
)

// rawCall sends a request as it is. The real client would split, correct or retry it.
func rawCall[Req, Res any](t *testing.T, method func(context.Context, *connect.Request[Req]) (*connect.ServerStreamForClient[Res], error), req *Req) error {
	stream := must(method(t.Context(), connect.NewRequest(req)))
	defer stream.Close()
	for stream.Receive() {
		_ = stream.Msg()
	}
	return wire.ToError(stream.Err())
}

func TestRequestsPastALimitAreRefused(t *testing.T) {
	backend := newBackend(t)
	at := listen(t, New(backend, Options{}))
	snapshot := newVolume(t, backend, "", 1)
	meta := wireconnect.NewMetastoreClient(http.DefaultClient, at.String())
	pages := wireconnect.NewPagestoreClient(http.DefaultClient, at.String())
	write := func(count int) error {
		batch := new(wire.Pages)
		for _, page := range somePages(count) {
			batch.Add(page)
		}
		return rawCall(t, pages.WritePages, &wire.WritePagesRequest{Volume: snapshot.Volume[:], Pages: batch})
	}
	read := func(set []byte) error {
		return rawCall(t, pages.ReadPages, &wire.ReadPagesRequest{At: wire.FromSnapshot(snapshot), Pages: set})
	}
	want(t, write(wire.MaxWritePages), nil)
	want(t, write(wire.MaxWritePages+1), graft.ErrTooLarge)
	want(t, write(2*wire.MaxWritePages), graft.ErrTooLarge)
	want(t, read(pageset.Encode(pageset.Range(0, 2*wire.MaxReadPages))), nil)
	want(t, read(pageset.Encode(scatteredPages())), graft.ErrTooLarge)
	want(t, rawCall(t, meta.Lookup, &wire.LookupRequest{IdOrName: strings.Repeat("n", maxPlainBytes)}), graft.ErrTooLarge)

	want(t, read([]byte("no set of pages")), graft.ErrInvalid)
	want(t, rawCall(t, pages.WritePages, &wire.WritePagesRequest{Volume: snapshot.Volume[:], Pages: &wire.Pages{Indexes: []uint32{1}}}), graft.ErrInvalid)
	want(t, rawCall(t, meta.Commit, &wire.CommitRequest{Base: wire.FromSnapshot(snapshot), Segments: &wire.Segments{Sizes: []uint32{1 << 31}}}), graft.ErrInvalid)
	for _, name := range []string{"../x", "a/b", "\x1b[2J", "\xff", strings.Repeat("n", remote.MaxNameLength+1)} {
		err := errorOf(clientOf(t, at, "").Create(t.Context(), graft.NewVolumeID(), name))
		want(t, err, graft.ErrInvalid)
		if strings.Contains(err.Error(), "\x1b") {
			t.Errorf("%q", err)
		}
	}

	// A request that does not state its length is cut off at the same limit.
	endless := io.MultiReader(strings.NewReader("\x00\x00\x10\x00\x00"), strings.NewReader(strings.Repeat("n", 2*maxPlainBytes)))
	resp, err := http.Post(at.String()+wireconnect.MetastoreLookupProcedure, "application/connect+proto", endless)
	want(t, err, nil)
	defer resp.Body.Close()
	if body := string(must(io.ReadAll(resp.Body))); !strings.Contains(body, "at most 16 KiB") {
		t.Errorf("%q", body)
	}
}

// A countingRemote counts the reads, and the pages that they ask for.
type countingRemote struct {
	remote.Remote
	reads, pages atomic.Uint64
}

func (r *countingRemote) ReadPages(_ context.Context, _ graft.Snapshot, pages *roaring.Bitmap, _ func(remote.Page) error) (int64, error) {
	r.reads.Add(1)
	r.pages.Add(pages.GetCardinality())
	return 0, nil
}

func TestTheClientSplitsOnlyReadsPastTheLimit(t *testing.T) {
	for reads, set := range map[uint64]*roaring.Bitmap{1: pageset.Range(0, 8*wire.MaxReadPages), 2: scatteredPages()} {
		backend := new(countingRemote)
		must(clientOf(t, listen(t, New(backend, Options{})), "").ReadPages(t.Context(), graft.Snapshot{Length: 1 << 40}, set, nil))
		if backend.reads.Load() != reads || backend.pages.Load() != set.GetCardinality() {
			t.Errorf("%d pages became %d in %d reads", set.GetCardinality(), backend.pages.Load(), backend.reads.Load())
		}
	}
}

// scatteredPages returns a few more pages than one read may ask for, no two adjacent.
func scatteredPages() *roaring.Bitmap {
	return roaring.FromDense(slices.Repeat([]uint64{0x5555555555555555}, wire.MaxReadPages/32+1), true)
}

// A blockingRemote blocks each List until unblock is closed.
type blockingRemote struct {
	remote.Remote
	entered, unblock chan struct{}
}

func newBlockingRemote(t *testing.T) blockingRemote {
	return blockingRemote{newBackend(t), make(chan struct{}, 100), make(chan struct{})}
}

func (r blockingRemote) List(context.Context) ([]remote.Listing, error) {
	r.entered <- struct{}{}
	<-r.unblock
	return nil, nil
}

func awaitMetric(t *testing.T, at *url.URL, line string) {
	t.Helper()
	var text []byte
	for deadline := time.Now().Add(time.Minute); !strings.Contains(string(text), line); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("no %s in\n%s", line, text)
		}
		resp, err := http.Get(at.String() + "/metrics")
		want(t, err, nil)
		text = must(io.ReadAll(resp.Body))
		_ = resp.Body.Close()
	}
}

func TestClientsRetryWhileTheServerIsBusy(t *testing.T) {
	t.Parallel()
	// The request of a List is five bytes.
	for _, limits := range []Limits{{Calls: 1}, {Bytes: 9}} {
		backend := newBlockingRemote(t)
		at := listen(t, New(backend, Options{Limits: limits}))
		var calls sync.WaitGroup
		list := func() {
			if _, err := clientOf(t, at, "").List(t.Context()); err != nil {
				t.Error(err)
			}
		}
		calls.Go(list)
		<-backend.entered
		want(t, rawCall(t, wireconnect.NewMetastoreClient(http.DefaultClient, at.String()).List, &wire.ListRequest{}), transport.ErrBusy)
		calls.Go(list)
		// A client gives up on any other failure after fewer attempts than this.
		awaitMetric(t, at, `graft_server_calls_total{call="List",outcome="busy"} 8`)
		close(backend.unblock)
		calls.Wait()
	}
}

func TestFollowersThatWaitDoNotKeepWritersOut(t *testing.T) {
	backend := newBackend(t)
	at := listen(t, New(backend, Options{Limits: Limits{Calls: 1}}))
	base := newVolume(t, backend, "", 1)
	var followers sync.WaitGroup
	for range 3 {
		followers.Go(func() {
			pulled, err := clientOf(t, at, "").PullGraft(t.Context(), remote.PullRequest{From: base, Wait: time.Minute})
			if err != nil || pulled.To.LSN != 2 {
				t.Errorf("%+v, %v", pulled, err)
			}
		})
	}
	awaitMetric(t, at, `graft_server_calls_in_flight{call="PullGraft"} 3`)
	must(commitOn(t.Context(), clientOf(t, at, ""), base, 1))
	followers.Wait()
}
