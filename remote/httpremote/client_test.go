package httpremote

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/remotetest"
	"graft/remote/wire"
	"graft/remote/wire/wireconnect"
)

// The tests in this package use servers that misbehave. The tests of package
// server/httpapi run the contract of remote.Remote against a real server.

func clientOf(t *testing.T, handler http.Handler) remote.Remote {
	web := httptest.NewServer(handler)
	t.Cleanup(web.Close)
	address, err := url.Parse(web.URL)
	remotetest.Must(t, err)
	r, err := New(Options{Metastore: address, Credentials: remote.Credentials{Token: "a.b.c"}})
	remotetest.Must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func TestAProxysResponseGetsAKind(t *testing.T) {
	for status, kind := range map[int]error{
		http.StatusOK:                    graft.ErrInvalid,
		http.StatusUnauthorized:          graft.ErrDenied,
		http.StatusForbidden:             graft.ErrDenied,
		http.StatusNotFound:              graft.ErrUnavailable,
		http.StatusRequestEntityTooLarge: graft.ErrTooLarge,
		http.StatusTooManyRequests:       transport.ErrBusy,
		http.StatusBadGateway:            graft.ErrUnavailable,
	} {
		r := clientOf(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "a proxy's page", status) }))
		err := stream(t.Context(), r.(*client).meta.List, &wire.ListRequest{}, func(*wire.ListResponse) error { return nil })
		if !errors.Is(err, kind) {
			t.Errorf("status %d: got %v, want %v", status, err, kind)
		}
	}
}

func TestTheTokenIsSentButFollowsNoRedirect(t *testing.T) {
	var requests atomic.Int32
	r := clientOf(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		requests.Add(1)
		if got := req.Header.Get("Authorization"); got != "Bearer a.b.c" {
			t.Errorf("Authorization: %q", got)
		}
		http.Redirect(w, req, "/elsewhere", http.StatusTemporaryRedirect)
	}))
	_, err := r.List(t.Context())
	remotetest.Fails(t, err, graft.ErrInvalid)
	remotetest.Equal(t, requests.Load(), 1)
}

func TestAResponseWithOnlyHeartbeatsIsNoCommit(t *testing.T) {
	r := clientOf(t, connect.NewServerStreamHandler(wireconnect.MetastoreCommitProcedure,
		func(_ context.Context, _ *connect.Request[wire.CommitRequest], out *connect.ServerStream[wire.SnapshotResponse]) error {
			return out.Send(&wire.SnapshotResponse{})
		}))
	_, err := r.Commit(t.Context(), remote.CommitRequest{})
	remotetest.Fails(t, err, graft.ErrDamaged)
}

func TestAnUploadThatNamesNoSegmentFails(t *testing.T) {
	r := clientOf(t, connect.NewServerStreamHandler(wireconnect.PagestoreWritePagesProcedure,
		func(_ context.Context, _ *connect.Request[wire.WritePagesRequest], out *connect.ServerStream[wire.Segments]) error {
			return out.Send(&wire.Segments{Moving: true})
		}))
	_, err := r.WritePages(t.Context(), graft.NewVolumeID(), remotetest.Content{0: 1}.Pages())
	remotetest.Fails(t, err, graft.ErrDamaged)
}

// servePages returns a client whose server answers each ReadPages with the one page
// and the error that respond picks.
func servePages(t *testing.T, respond func(wanted *roaring.Bitmap) (uint32, error)) remote.Remote {
	return clientOf(t, connect.NewServerStreamHandler(wireconnect.PagestoreReadPagesProcedure,
		func(_ context.Context, req *connect.Request[wire.ReadPagesRequest], out *connect.ServerStream[wire.Pages]) error {
			page, err := respond(new(wire.Decoder).PageSet(req.Msg.GetPages()))
			_ = out.Send(&wire.Pages{Indexes: []uint32{page}, Data: make([]byte, graft.PageSize)})
			if err != nil {
				return wire.FromError(err)
			}
			return nil
		}))
}

func TestADownloadResumesForAsLongAsItMakesProgress(t *testing.T) {
	const pages = 20 // more than the attempts of one transport.Retry
	r := servePages(t, func(wanted *roaring.Bitmap) (uint32, error) { return wanted.Minimum(), graft.ErrUnavailable })
	got := roaring.New()
	downloaded, err := r.ReadPages(t.Context(), graft.Snapshot{Length: graft.MaxLength}, pageset.Range(0, pages), func(page remote.Page) error {
		got.Add(uint32(page.Index))
		return nil
	})
	remotetest.Must(t, err)
	remotetest.SamePages(t, got, pageset.Range(0, pages))
	remotetest.Equal(t, downloaded, pages*graft.PageSize)
}

func TestAPageThatWasNotRequestedIsNotDelivered(t *testing.T) {
	r := servePages(t, func(*roaring.Bitmap) (uint32, error) { return 9, nil })
	_, err := r.ReadPages(t.Context(), graft.Snapshot{Length: graft.MaxLength}, roaring.BitmapOf(1), func(page remote.Page) error {
		t.Errorf("got page %d", page.Index)
		return nil
	})
	remotetest.Fails(t, err, graft.ErrDamaged)
}

func TestTheCallersErrorIsNotRetried(t *testing.T) {
	r := servePages(t, func(wanted *roaring.Bitmap) (uint32, error) { return wanted.Minimum(), nil })
	calls := 0
	_, err := r.ReadPages(t.Context(), graft.Snapshot{Length: graft.MaxLength}, roaring.BitmapOf(1, 2), func(remote.Page) error {
		calls++
		return graft.ErrUnavailable
	})
	remotetest.Fails(t, err, graft.ErrUnavailable)
	remotetest.Equal(t, calls, 1)
}
