package httpapi

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	"graft/remote/httpremote"
	"graft/server"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func want(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func backendOn(t *testing.T, store *memstore.Store) remote.Remote {
	backend := must(server.New(store, server.Options{Poll: 10 * time.Millisecond}))
	t.Cleanup(func() { _ = backend.Close() })
	return backend
}

func newBackend(t *testing.T) remote.Remote { return backendOn(t, memstore.New()) }

func listen(t *testing.T, handler http.Handler) *url.URL {
	s := httptest.NewServer(handler)
	t.Cleanup(func() {
		s.CloseClientConnections()
		s.Close()
	})
	return must(url.Parse(s.URL))
}

func connectWith(t *testing.T, opts httpremote.Options) remote.Remote {
	client := must(httpremote.New(opts))
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func clientOf(t *testing.T, at *url.URL, token string) remote.Remote {
	return connectWith(t, httpremote.Options{Metastore: at, Credentials: remote.Credentials{Token: token}})
}

// somePages returns count pages from 0, each filled with its index plus one.
func somePages(count int) []remote.Page {
	pages := make([]remote.Page, count)
	for i := range pages {
		pages[i] = remote.Page{Index: pageset.Index(i), Data: bytes.Repeat([]byte{byte(i%255 + 1)}, graft.PageSize)}
	}
	return pages
}

func commitOn(ctx context.Context, r remote.Remote, base graft.Snapshot, count int) (graft.Snapshot, error) {
	segments, err := r.WritePages(ctx, base.Volume, remote.PagesOf(somePages(count)))
	if err != nil {
		return graft.Snapshot{}, err
	}
	return r.Commit(ctx, remote.CommitRequest{
		Base: base, ID: graft.NewCommitID(), Client: remote.NewClientID(), Length: int64(count) * graft.PageSize, Segments: segments,
	})
}

func newVolume(t *testing.T, r remote.Remote, name string, count int) graft.Snapshot {
	return must(commitOn(t.Context(), r, graft.Snapshot{Volume: must(r.Create(t.Context(), graft.NewVolumeID(), name)).ID}, count))
}

func wantPages(t *testing.T, r remote.Remote, at graft.Snapshot) {
	t.Helper()
	pages := somePages(int(pageset.Count(at.Length)))
	left := pageset.Range(0, uint64(len(pages)))
	must(r.ReadPages(t.Context(), at, left.Clone(), func(page remote.Page) error {
		if !left.CheckedRemove(uint32(page.Index)) || !bytes.Equal(page.Data, pages[page.Index].Data) {
			t.Errorf("page %d is wrong, or came twice", page.Index)
		}
		return nil
	}))
	if !left.IsEmpty() {
		t.Errorf("%d pages never came", left.GetCardinality())
	}
}

func TestASmallGraftComesWithItsPages(t *testing.T) {
	backend := newBackend(t)
	for name, c := range map[string]struct {
		role        Role
		asked       bool
		pages, sent int
	}{
		"small":          {All, true, maxInlinePages, maxInlinePages},
		"large":          {All, true, maxInlinePages + 1, 0},
		"not asked for":  {All, false, 1, 0},
		"from metastore": {Metastore, true, 1, 0},
	} {
		client := clientOf(t, listen(t, New(backend, Options{Role: c.role})), "")
		from := graft.Snapshot{Volume: newVolume(t, backend, "", c.pages).Volume}
		pulled := must(client.PullGraft(t.Context(), remote.PullRequest{From: from, WithPages: c.asked}))
		if !reflect.DeepEqual(pulled.Pages, somePages(c.sent)) {
			t.Errorf("%s: %d pages came, want %d with their content", name, len(pulled.Pages), c.sent)
		}
	}
}

func TestAServerOfTheWrongRoleSaysSo(t *testing.T) {
	client := clientOf(t, listen(t, New(newBackend(t), Options{Role: Metastore})), "")
	err := errorOf(commitOn(t.Context(), client, graft.Snapshot{Volume: graft.NewVolumeID()}, 1))
	want(t, err, graft.ErrUnsupported)
	if !strings.Contains(err.Error(), "?pagestore=") {
		t.Error(err)
	}
}
