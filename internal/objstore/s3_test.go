package objstore

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/s3test"
	"graft/remote"
)

func behindProxy(t *testing.T, stallTimeout time.Duration) (*s3test.Server, *s3test.Proxy, Store) {
	t.Helper()
	server := s3test.Start(t)
	proxy := must(s3test.NewProxy(server.Endpoint()))
	t.Cleanup(proxy.Close)
	at := must(ParseLocation("s3://graft/p?endpoint=" + proxy.Endpoint()))
	keys := server.Credentials()
	keys.Region = ""
	return server, proxy, must(openS3(at, keys, stallTimeout))
}

func wantMessage(t *testing.T, err, kind error, words string) {
	t.Helper()
	want(t, err, kind)
	if text := err.Error(); !strings.Contains(text, words) || strings.Contains(text, "\n") || strings.Contains(text, "graft-test-secret") {
		t.Errorf("%q is not one line with %q and no secret", text, words)
	}
}

func TestS3CallIsOneRequest(t *testing.T) {
	_, proxy, s := behindProxy(t, time.Minute)
	ctx := t.Context()
	want(t, s.Create(ctx, "a/1", []byte("0123456789")), nil)
	want(t, s.Create(ctx, "a/2", nil), nil)
	want(t, ReadAt(ctx, s, "a/1", 2, make([]byte, 4)), nil)
	must(s.Stat(ctx, "a/1"))
	_, err := s.Get(ctx, "a/3")
	want(t, err, ErrNoObject)
	wantList(t, keysOf(t, s, "a/", 1), "a/1")
	got := proxy.Counts()
	got.BytesDown = 0
	if got != (s3test.Counts{Requests: 6, RoundTrips: 6, Puts: 2, Gets: 3, Lists: 1, BytesUp: 10}) {
		t.Errorf("%+v", got)
	}
}

func TestS3RetriesFaults(t *testing.T) {
	t.Parallel()
	_, proxy, s := behindProxy(t, time.Minute)
	ctx := t.Context()
	data := bytes.Repeat([]byte("graft"), 10_000)
	for _, fault := range []s3test.Fault{s3test.Drop, s3test.Conflict, s3test.InternalError, s3test.SlowDown} {
		proxy.SetRule(s3test.Times(1, "PUT", "", fault))
		want(t, s.Create(ctx, fmt.Sprint(fault), data), nil)
	}
	proxy.SetRule(s3test.Times(1, "PUT", "", s3test.LoseReply))
	want(t, s.Create(ctx, "key", data), ErrObjectExists)
	for _, fault := range []s3test.Fault{s3test.CutBody, s3test.SlowDown} {
		proxy.SetRule(s3test.Times(1, "GET", "", fault))
		whole := must(s.Get(ctx, "key"))
		part := make([]byte, 20_000)
		proxy.SetRule(s3test.Times(1, "GET", "", fault))
		want(t, ReadAt(ctx, s, "key", 3, part), nil)
		if !bytes.Equal(whole, data) || !bytes.Equal(part, data[3:][:len(part)]) {
			t.Errorf("wrong bytes after fault %d", fault)
		}
	}
	if faults := proxy.Counts().Faults; faults != 9 {
		t.Errorf("%d faults were injected, want 9", faults)
	}
}

func TestS3ResumesAResponseThatBrokeOff(t *testing.T) {
	t.Parallel()
	_, proxy, s := behindProxy(t, time.Minute)
	const piece, size = 10_000, 100_000
	data := make([]byte, 3+size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	want(t, s.Create(t.Context(), "key", data), nil)
	proxy.Reset()
	proxy.SetRule(s3test.Times(2, "GET", "", s3test.CutBody))
	got := make([]byte, size)
	want(t, s.GetRange(t.Context(), "key", 3, size, slices.Chunk(got, piece)), nil)
	if !bytes.Equal(got, data[3:]) {
		t.Error("wrong bytes")
	}
	// The first response ends halfway. The second ends halfway through the rest, which is
	// in the middle of a piece, so half a piece is downloaded twice.
	if counts := proxy.Counts(); counts.Gets != 3 || counts.BytesDown != size+piece/2 {
		t.Errorf("%d requests brought %d bytes", counts.Gets, counts.BytesDown)
	}
}

func TestS3RetriesAStalledBody(t *testing.T) {
	t.Parallel()
	server, proxy, s := behindProxy(t, 3*time.Second)
	data := bytes.Repeat([]byte("graft"), 10_000)
	want(t, must(Open(server.URL("graft/p"), server.Credentials())).Put(t.Context(), "key", data), nil)
	proxy.SetRule(s3test.Times(1, "GET", "", s3test.StallBody))
	if got := must(s.Get(t.Context(), "key")); !bytes.Equal(got, data) || proxy.Counts().Gets != 2 {
		t.Errorf("got %d bytes with %+v", len(got), proxy.Counts())
	}
}

func TestS3ListsPastAThousandKeysThroughFaults(t *testing.T) {
	t.Parallel()
	server, proxy, s := behindProxy(t, time.Minute)
	var folders, keys []string
	for i := range 1010 {
		folders = append(folders, fmt.Sprintf("%04d", i))
		keys = append(keys, "v/"+folders[i]+"/key")
		writeFile(t, filepath.Join(server.Dir(), "graft/p", keys[i]))
	}
	pages := 0
	proxy.SetRule(func(s3test.Request) s3test.Fault {
		pages++
		return map[int]s3test.Fault{2: s3test.CutBody, 5: s3test.SlowDown}[pages]
	})
	wantList(t, keysOf(t, s, "v/", 0), keys...)
	wantList(t, collect(t, s.Folders(t.Context(), "v/")), folders...)
	if counts := proxy.Counts(); counts.Faults != 2 || counts.Lists != 6 {
		t.Errorf("%+v", counts)
	}
}

func TestS3ErrorsSayWhatIsWrong(t *testing.T) {
	t.Parallel()
	server, proxy, s := behindProxy(t, time.Minute)
	ctx := t.Context()
	good := server.Credentials()
	check := func(s Store, kind error, words string) {
		t.Helper()
		_, getErr := s.Get(ctx, "key")
		_, statErr := s.Stat(ctx, "key")
		for _, err := range []error{getErr, statErr, s.Create(ctx, "key", []byte("x")), firstError(s.List(ctx, "a/", 0))} {
			wantMessage(t, err, kind, words)
		}
	}
	check(must(Open(server.URL("nowhere"), good)), graft.ErrNotFound, `no bucket "nowhere"`)
	check(must(Open(server.URL("graft"), remote.Credentials{AccessKey: good.AccessKey, SecretKey: "wrong"})), graft.ErrDenied, "wrong keys")
	check(must(Open(server.URL("graft"), remote.Credentials{AccessKey: "wrong", SecretKey: good.SecretKey})), graft.ErrDenied, "wrong keys")
	check(must(Open(server.URL("graft"), remote.Credentials{})), graft.ErrDenied, "no keys")
	check(must(Open("s3://graft?region=mars-1&endpoint="+server.Endpoint(), good)), graft.ErrInvalid, "us-east-1")
	proxy.SetRule(s3test.Times(-1, "", "", s3test.ExpiredKeys))
	check(s, graft.ErrDenied, "expired")

	proxy.SetRule(s3test.Times(-1, "", "", s3test.RefuseCondition))
	wantMessage(t, s.Create(ctx, "key", nil), graft.ErrUnsupported, "If-None-Match")
	proxy.SetRule(s3test.Times(-1, "", "", s3test.InternalError))
	wantMessage(t, s.Create(ctx, "key", nil), graft.ErrUnavailable, "InternalError")

	// Package server must detect a store that ignores If-None-Match. Its tests rely on the
	// proxy to imitate such a store, so check that it does.
	proxy.SetRule(s3test.Times(-1, "", "", s3test.IgnoreCondition))
	want(t, s.Create(ctx, "key", nil), nil)
	want(t, s.Create(ctx, "key", nil), nil)
}

func TestS3RefusesAnIgnoredRange(t *testing.T) {
	whole := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("Range")
		http.ServeContent(w, r, "key", time.Now(), strings.NewReader("0123456789"))
	}))
	defer whole.Close()
	s := must(Open("s3://graft?endpoint="+whole.URL, remote.Credentials{}))
	want(t, ReadAt(t.Context(), s, "key", 2, make([]byte, 3)), graft.ErrUnsupported)
}

func TestS3AsksForARoleOnlyWhenTold(t *testing.T) {
	server := s3test.Start(t)
	var asked atomic.Int32
	role := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		keys := server.Credentials()
		_, _ = fmt.Fprintf(w, `{"AccessKeyId":%q,"SecretAccessKey":%q,"Expiration":"2999-01-01T00:00:00Z"}`, keys.AccessKey, keys.SecretKey)
	}))
	defer role.Close()
	// These variables make minio ask the mock, and never a cloud's metadata service.
	t.Setenv("AWS_WEB_IDENTITY_TOKEN_FILE", "")
	t.Setenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "")
	t.Setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "")
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", role.URL)

	want(t, must(Open(server.URL("graft"), remote.Credentials{})).Create(t.Context(), "key", nil), graft.ErrDenied)
	if asked.Load() != 0 {
		t.Fatal("asked for a role's keys without credentials=iam")
	}
	want(t, must(Open(server.URL("graft")+"&credentials=iam", remote.Credentials{})).Create(t.Context(), "key", nil), nil)
}
