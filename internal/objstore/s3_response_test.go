package objstore

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/s3test"
	"graft/remote"
)

func storeServedBy(t *testing.T, answer http.HandlerFunc) Store {
	t.Helper()
	server := httptest.NewServer(answer)
	t.Cleanup(server.Close)
	return must(Open("s3://graft?endpoint="+server.URL, remote.Credentials{}))
}

// storeListing returns a store whose listing has the given pages. The first request for
// the second page fails.
func storeListing(t *testing.T, pages ...[]string) Store {
	var failed atomic.Bool
	return storeServedBy(t, func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		n, _ := strconv.Atoi(query.Get("continuation-token"))
		if n == 1 && !failed.Swap(true) {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		page := fmt.Sprintf("<IsTruncated>%t</IsTruncated><NextContinuationToken>%d</NextContinuationToken>", n+1 < len(pages), n+1)
		for _, name := range pages[n] {
			if name > query.Get("start-after") {
				page += fmt.Sprintf("<Contents><Key>%s/key</Key></Contents><CommonPrefixes><Prefix>%[1]s/</Prefix></CommonPrefixes>", name)
			}
		}
		_, _ = io.WriteString(w, "<ListBucketResult>"+page+"</ListBucketResult>")
	})
}

func TestS3ChecksTheOrderOfAListing(t *testing.T) {
	t.Parallel()
	for _, pages := range [][][]string{
		{{"b", "a"}},
		{{"a", "c"}, {"b", "d"}},
		{{"b"}, {}, {"a"}},
	} {
		want(t, firstError(storeListing(t, pages...).List(t.Context(), "", 0)), ErrUnsorted)
		want(t, firstError(storeListing(t, pages...).Folders(t.Context(), "")), ErrUnsorted)
	}
	for object, err := range storeListing(t, []string{"b", "c", "a"}).List(t.Context(), "", 3) {
		if err == nil {
			t.Errorf("%s came before its page was checked", object.Key)
		}
	}
	sorted := [][]string{{"a", "b"}, {}, {"b", "c"}}
	wantList(t, keysOf(t, storeListing(t, sorted...), "", 0), "a/key", "b/key", "c/key")
	wantList(t, collect(t, storeListing(t, sorted...).Folders(t.Context(), "")), "a", "b", "c")
}

func everyCall(t *testing.T, s Store) map[string]func() error {
	ctx := t.Context()
	return map[string]func() error{
		"get":     func() error { _, err := s.Get(ctx, "key"); return err },
		"range":   func() error { return ReadAt(ctx, s, "key", 0, make([]byte, 1)) },
		"stat":    func() error { _, err := s.Stat(ctx, "key"); return err },
		"create":  func() error { return s.Create(ctx, "key", []byte("x")) },
		"put":     func() error { return s.Put(ctx, "key", []byte("x")) },
		"delete":  func() error { return s.Delete(ctx, "key") },
		"list":    func() error { return firstError(s.List(ctx, "a/", 0)) },
		"folders": func() error { return firstError(s.Folders(ctx, "a/")) },
	}
}

// startExpectingOutage starts all calls at once, since each retries for a while. The
// function that it returns checks that they all failed with graft.ErrUnavailable.
func startExpectingOutage(t *testing.T, calls map[string]func() error) (wait func()) {
	errs := map[string]chan error{}
	for name, call := range calls {
		result := make(chan error, 1)
		errs[name] = result
		go func() { result <- call() }()
	}
	return func() {
		t.Helper()
		for name, result := range errs {
			if err := <-result; !errors.Is(err, graft.ErrUnavailable) {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func TestS3TreatsAProxysResponseAsAnOutage(t *testing.T) {
	t.Parallel()
	for status, bodies := range map[int][]string{
		http.StatusNotFound: {"", "page not found", "<html></html>", "<Error><Code>NoRoute</Code></Error>"},
		http.StatusOK:       {"<html><body>Back soon</body></html>"},
	} {
		for _, body := range bodies {
			defer startExpectingOutage(t, everyCall(t, storeServedBy(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
				w.WriteHeader(status)
				_, _ = io.WriteString(w, body)
			})))()
		}
	}
}

func TestS3StatOfAnEmptyObjectRetriesABare404(t *testing.T) {
	t.Parallel()
	_, proxy, s := behindProxy(t, time.Minute)
	want(t, s.Create(t.Context(), "empty", nil), nil)
	requests := 0
	proxy.SetRule(func(s3test.Request) s3test.Fault {
		requests++
		return map[int]s3test.Fault{2: s3test.BareNotFound}[requests]
	})
	_, err := s.Stat(t.Context(), "empty")
	want(t, err, nil)
}

func TestS3RetriesOverloadMoreOftenThanOtherFailures(t *testing.T) {
	t.Parallel()
	for code, status := range map[string]int{"SlowDown": 503, "SlowDownRead": 503, "": 429, "RetryAfter": 503} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			var tries atomic.Int32
			s := storeServedBy(t, func(w http.ResponseWriter, _ *http.Request) {
				if tries.Add(1) > 6 {
					w.WriteHeader(http.StatusNoContent)
					return
				}
				if code == "RetryAfter" {
					w.Header().Set("Retry-After", "0")
				}
				w.WriteHeader(status)
				_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code></Error>")
			})
			want(t, s.Delete(t.Context(), "key"), nil)
		})
	}
}
