package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"graft"
	h "graft/integration/harness"
	"graft/remote/lite"
)

// roundRobin returns the URL of a load balancer that knows nothing of Graft, and does
// no health checks. A request that it sends to a dead server gets a 502.
func roundRobin(t *testing.T, servers []*h.Server) string {
	var turn atomic.Uint32
	transport := &http.Transport{MaxIdleConnsPerHost: 1000}
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Transport: transport,
		ErrorLog:  log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: "http", Host: servers[int(turn.Add(1))%len(servers)].Addr})
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	t.Cleanup(func() {
		proxy.CloseClientConnections()
		proxy.Close()
		transport.CloseIdleConnections()
	})
	return proxy.URL
}

// A fleet is a set of writers. Each increments the counter in a volume of its own, so
// any conflict is a bug.
type fleet struct {
	mu        sync.Mutex // guards latencies
	latencies []time.Duration
}

func (f *fleet) commits() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.latencies)
}

// step begins, reads, writes and commits, waiting out outages.
func (f *fleet) step(ctx context.Context, volume *lite.Volume, number int) error {
	start := time.Now()
	var tx *lite.Tx
	err := graft.ErrUnavailable
	for errors.Is(err, graft.ErrUnavailable) && ctx.Err() == nil {
		if tx, err = volume.Begin(ctx); err == nil {
			err = incrementCounter(tx)
		}
	}
	if err != nil {
		return err
	}
	snapshot, err := tx.Commit(ctx)
	for errors.Is(err, graft.ErrUnavailable) && ctx.Err() == nil {
		snapshot, err = tx.Commit(ctx)
	}
	if err != nil || int(snapshot.LSN) != number {
		return errors.Join(fmt.Errorf("step %d of %s became commit %d", number, volume.Name(), snapshot.LSN), err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latencies = append(f.latencies, time.Since(start))
	return nil
}

// phase runs work, and logs the commits that ended meanwhile.
func (f *fleet) phase(t *testing.T, name string, work func()) {
	start := time.Now()
	before := f.commits()
	work()
	f.mu.Lock()
	defer f.mu.Unlock()
	if sorted := slices.Sorted(slices.Values(f.latencies[before:])); len(sorted) > 0 {
		t.Logf("%s: %d commits, %.0f a second; a transaction takes %s at the median, %s at the 99th percentile", name, len(sorted),
			float64(len(sorted))/time.Since(start).Seconds(), sorted[len(sorted)/2].Round(time.Millisecond), sorted[len(sorted)*99/100].Round(time.Millisecond))
	}
}

func TestScale(t *testing.T) {
	t.Run("three servers", func(t *testing.T) {
		store := h.S3Remote(t)
		servers := []*h.Server{h.StartServer(t, store), h.StartServer(t, store), h.StartServer(t, store)}
		runFleet(t, store, roundRobin(t, servers), servers)
	})
	t.Run("split roles", func(t *testing.T) {
		store := h.S3Remote(t)
		var servers []*h.Server
		for _, role := range strings.Fields("metastore metastore pagestore pagestore") {
			servers = append(servers, h.StartServer(t, store, "--role", role))
		}
		runFleet(t, store, roundRobin(t, servers[:2])+"?pagestore="+roundRobin(t, servers[2:]), servers)
	})
}

// runFleet has one client in ten use the bucket directly.
func runFleet(t *testing.T, store *h.Remote, front string, servers []*h.Server) {
	steps := make([]int, h.Scale(20, 500))
	volumes := make([]*lite.Volume, h.Scale(20, 500))
	eachVolume := func(limit int, do func(i int, name string) error) *errgroup.Group {
		group := new(errgroup.Group)
		group.SetLimit(limit)
		for i := range volumes {
			group.Go(func() error { return do(i, fmt.Sprint("v", i)) })
		}
		return group
	}
	h.Must(t, eachVolume(16, func(i int, name string) (err error) {
		url := front
		if i%10 == 0 {
			url = store.URL
		}
		volumes[i], err = openLite(t, url).Create(t.Context(), name)
		return err
	}).Wait())

	var f fleet
	var done atomic.Bool
	writers := eachVolume(-1, func(i int, _ string) error {
		for ; !done.Load(); steps[i]++ {
			if err := f.step(t.Context(), volumes[i], steps[i]+1); err != nil {
				done.Store(true)
				return err
			}
		}
		return nil
	})
	// await lets the fleet work for at least that long, and for at least that many commits.
	await := func(while time.Duration, more int) {
		goal := f.commits() + more
		time.Sleep(h.Scale(0, while))
		h.Eventually(t, func() error {
			if now := f.commits(); now < goal && !done.Load() {
				return fmt.Errorf("%d commits of %d", now, goal)
			}
			return nil
		})
	}
	await(0, len(volumes))
	before := spentBy(t, servers)
	f.phase(t, "steady", func() { await(12*time.Second, 40) })
	spentBy(t, servers).logSince(t, before)
	f.phase(t, "killing each server in turn", func() {
		for _, server := range servers {
			server.Kill()
			await(1500*time.Millisecond, 10)
			server.Restart()
			await(1500*time.Millisecond, 10)
		}
	})
	done.Store(true)
	h.Must(t, writers.Wait())

	fresh := openLite(t, store.URL)
	h.Must(t, eachVolume(16, func(i int, name string) error { return checkCounter(t.Context(), fresh, name, steps[i]) }).Wait())
	h.NewClient(t, &h.Remote{URL: front}).OK("verify", "v1")
}
