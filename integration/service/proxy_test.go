package service

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// behindProxies runs a test on a bucket and on a server, each behind a proxy.
func behindProxies(t *testing.T, test func(*testing.T, *h.Remote, *s3test.Proxy)) {
	t.Run("bucket", func(t *testing.T) {
		t.Parallel()
		remote, proxy := h.ProxiedS3Remote(t)
		test(t, remote, proxy)
	})
	t.Run("server", func(t *testing.T) {
		t.Parallel()
		remote := h.ServerRemote(t)
		proxy, err := s3test.NewProxy(remote.URL)
		h.Must(t, err)
		t.Cleanup(proxy.Close)
		remote.URL = proxy.Endpoint()
		test(t, remote, proxy)
	})
}

func TestAProxysBare404IsAnOutage(t *testing.T) {
	t.Parallel()
	behindProxies(t, func(t *testing.T, remote *h.Remote, proxy *s3test.Proxy) {
		writer := h.NewMount(t, remote, "--sync", "off")
		content := h.Random(1, h.Page)
		h.WriteAt(t, writer.File, 0, content)
		reader := writer.FileOnNewClient()
		proxy.SetRule(s3test.Times(-1, "", "", s3test.BareNotFound))
		h.Mentions(t, h.NewClient(t, remote).Fails(1, "list"), "unavailable", "404")

		proxy.Reset()
		// This is more failures than one call retries by itself.
		proxy.SetRule(s3test.Times(7, "", "", s3test.BareNotFound))
		h.WantFile(t, reader, content)
		h.Equal(t, "faults", proxy.Counts().Faults, 7)
	})
}

func TestRetryAfterIsWaitedOut(t *testing.T) {
	t.Parallel()
	behindProxies(t, func(t *testing.T, remote *h.Remote, proxy *s3test.Proxy) {
		client := h.NewClient(t, remote)
		client.OK("create", "v")
		var first time.Time
		proxy.SetRule(func(s3test.Request) s3test.Fault {
			if first.IsZero() {
				first = time.Now()
			}
			if time.Since(first) < time.Second {
				return s3test.RetryAfter
			}
			return s3test.None
		})
		client.OK("gc")
		h.Equal(t, "requests within the wait", proxy.Counts().Faults, 1)
	})
}

func TestNothingIsDeletedOnAListingThatCannotBeTrusted(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	client := h.NewClient(t, remote)
	volume, err := openLite(t, remote.URL).Create(t.Context(), "v")
	h.Must(t, err)
	for range 3 {
		_, err := volume.Update(t.Context(), incrementCounter)
		h.Must(t, err)
	}
	objects := func() string { return strings.Join(slices.Sorted(maps.Keys(h.Files(remote.Objects))), "\n") }
	before := objects()

	proxy.SetRule(s3test.Times(-1, "LIST", "/volumes/", s3test.WebPage))
	h.Mentions(t, client.Fails(1, "gc", "--grace", "0s"), "not as an S3 server does")
	proxy.SetRule(s3test.Times(-1, "LIST", "/volumes/", s3test.ReverseListing))
	h.Mentions(t, client.Fails(1, "gc", "--grace", "0s"), "lists keys in order")
	wantOneLineWith(t, client.Fails(1, "export", "v", "-"), "lists keys in order")
	h.Equal(t, "objects", objects(), before)
}
