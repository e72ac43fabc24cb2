package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// latency is what the proxy adds to each request.
const latency = 20 * time.Millisecond

func remoteRows() []row {
	return []row{
		{"cold-query", coldQuery},
		{"cold-transfer", coldTransfer},
		{"cold-random", coldRandom},
		{"follower-lag", followerLag},
		{"push-requests", pushRequests},
		{"idle", idle},
		{"many-mounts", manyMounts},
	}
}

// A bucket is one S3 store. It is reached directly to fill it, and through a proxy
// with latency to measure.
type bucket struct {
	direct, delayed *h.Remote
	proxy           *s3test.Proxy
}

func newBucket(r *run) bucket {
	b := bucket{direct: h.S3Remote(r)}
	b.delayed, b.proxy = b.direct.Proxied(r)
	b.proxy.SetLatency(latency)
	return b
}

// count returns the traffic of work.
func (b bucket) count(work func()) s3test.Counts {
	b.proxy.Reset()
	work()
	return b.proxy.Counts()
}

func mount(r *run, remote *h.Remote, volume string, flags ...string) *h.Mount {
	return h.NewClient(r, remote).NewMount(remote, volume, h.TempDir(r), flags...)
}

func mebibytes(n int64) float64 { return float64(n) / h.MiB }

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// followerLag delays both hops: from clients to the server, and from there to the store.
func followerLag(r *run) {
	server := h.StartServer(r, newBucket(r).delayed).Remote()
	hop, err := s3test.NewProxy(server.URL)
	h.Must(r, err)
	r.Cleanup(hop.Close)
	hop.SetLatency(latency)
	server.URL = hop.Endpoint()

	m := h.NewMount(r, server)
	writer := h.OpenSQLite(r, m.File, "pragma journal_mode = wal", "create table t as select 0 as n")
	m.Push()
	follower := h.OpenSQLite(r, m.OnNewClient().File, "select n from t")
	var trips samples
	for n := 1; n <= r.rounds; n++ {
		time.Sleep(1200 * time.Millisecond) // past the push interval
		writer.Exec("update t set n = n + 1")
		start := time.Now()
		for follower.Exec("select n from t") != fmt.Sprint(n) {
			if time.Since(start) > h.WaitTimeout {
				r.Fatal("the follower never sees the commit")
			}
			time.Sleep(time.Millisecond)
		}
		trips = append(trips, float64(time.Since(start))/float64(latency))
	}
	r.report.add("A commit reaches an open follower through a server: time, in round trips", atMost(8), trips...)
}

// mountMany makes and mounts n volumes on one client.
func mountMany(r *run, c *h.Client, n int64) (files []string) {
	for i := range n {
		files = append(files, c.Mount(fmt.Sprint("many", i), "--create"))
	}
	return files
}

// commitAll commits a page to each file at once, and waits until the client has pushed them.
func commitAll(r *run, c *h.Client, files []string, seed int) {
	var opened []*os.File
	for _, path := range files {
		f := openFile(r, path, os.O_RDWR)
		defer f.Close()
		_, err := f.Write(h.Random(uint64(seed), h.Page))
		h.Must(r, err)
		opened = append(opened, f)
	}
	var writers errgroup.Group
	for _, f := range opened {
		writers.Go(f.Sync)
	}
	h.Must(r, writers.Wait())
	h.Eventually(r, func() error {
		for _, s := range h.JSON[h.Status](c, "status") {
			if s.UnpushedCommits > 0 {
				return fmt.Errorf("not pushed: %+v", s)
			}
		}
		return nil
	})
}

func pushRequests(r *run) {
	b := newBucket(r)
	c := h.NewClient(r, b.delayed)
	n := r.size(100, 2)
	b.proxy.SetLatency(0)
	files := mountMany(r, c, n)
	commitAll(r, c, files, 0)
	b.proxy.SetLatency(latency)
	var one, all samples
	for round := range r.rounds {
		time.Sleep(1200 * time.Millisecond) // past the push interval
		one = append(one, float64(b.count(func() { commitAll(r, c, files[:1], 2*round+1) }).Puts))
		time.Sleep(1200 * time.Millisecond)
		all = append(all, float64(b.count(func() { commitAll(r, c, files, 2*round+2) }).Puts))
	}
	r.report.add("A small push: PUTs", atMost(2), one...)
	r.report.add(fmt.Sprint(n, " volumes that push together: PUTs"), atMost(float64(n+10)), all...)
}
