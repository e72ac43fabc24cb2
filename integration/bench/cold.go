package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	h "graft/integration/harness"
)

// rowSize is about the bytes of a row. A tenth of each is noise, and the rest compresses.
const rowSize = 1024

// loadDatabase pushes a database, written in one transaction, and then that
// many commits of one random row each. It returns the daemon's peak memory.
func loadDatabase(r *run, b bucket, volume string, size, commits int64) (peak int64) {
	r.part(func(r *run) {
		m := mount(r, b.direct, volume, "--create", "--cache-size", "1TiB")
		h.SQL(r, m.File, "pragma journal_mode = off", fmt.Sprintf(`begin;
			create table t(id integer primary key, n, noise, pad);
			insert into t select value, value, randomblob(100), '%s' from generate_series(1, %d);
			commit`, strings.Repeat("graft ", 145), size/rowSize))
		m.Push()
		peak = m.Client.PeakMemory()
		m.Do("unmount")
		// Stop the daemon cleanly. If it were killed, the next writer would have to
		// write the remote's index.
		defer m.Client.StopDaemon()
		if commits == 0 {
			return
		}
		db := h.OpenSQLite(r, m.Client.Mount(volume, "--durability", "remote"), "pragma journal_mode = memory")
		for range commits {
			db.Exec(fmt.Sprint("update t set noise = randomblob(100) where id = ", 1+rand.Int64N(size/rowSize)))
		}
		db.Close()
		h.Equal(r, "remote commits", m.Status().RemoteLSN, commits+1)
	})
	return peak
}

func coldQuery(r *run) {
	b := newBucket(r)
	size := r.bulkSize()
	commits := r.size(10_000, 10)
	small := humanize.IBytes(uint64(size))
	large := humanize.IBytes(uint64(10 * size))
	cases := []struct {
		volume, work       string
		size, commits      int64
		times, trips, down samples
	}{
		{volume: "small", work: small, size: size},
		{volume: "large", work: large, size: 10 * size},
		{volume: "aged", work: fmt.Sprintf("%s after %s commits", small, humanize.Comma(commits)), size: size, commits: commits},
	}
	for _, c := range cases {
		if peak := loadDatabase(r, b, c.volume, c.size, c.commits); c.size > size {
			r.report.add("A transaction of "+large+", and its push: the daemon's peak MiB", atMost(300), mebibytes(peak))
		}
	}
	for range r.rounds {
		for i := range cases {
			r.part(func(r *run) {
				c := &cases[i]
				id := fmt.Sprint(1 + rand.Int64N(c.size/rowSize))
				start := time.Now()
				traffic := b.count(func() { h.WantSQL(r, b.delayed.Mount(r, c.volume), "select n from t where id = "+id, id) })
				c.times = append(c.times, milliseconds(time.Since(start)))
				c.trips = append(c.trips, float64(traffic.RoundTrips))
				c.down = append(c.down, mebibytes(traffic.BytesDown))
			})
		}
	}
	for i, c := range cases {
		work := "An empty client mounts " + c.work + " and answers a point query: "
		trips := atMost(12)
		down := atMost(2)
		r.report.add(work+"ms", target{}, c.times...)
		if i > 0 {
			trips = target{}
			down = target{}
			r.report.add(work+"× the time for "+small, atMost(1.5), c.times.dividedBy(cases[0].times)...)
		}
		r.report.add(work+"round trips in a row", trips, c.trips...)
		r.report.add(work+"MiB", down, c.down...)
	}
}

func coldRandom(r *run) {
	b := newBucket(r)
	size := r.bulkSize()
	writer := mount(r, b.direct, "v", "--create")
	writeBulk(r, writer.File, size)
	writer.Push()

	// Each read has a region of its own, so that no read finds pages that another has fetched.
	const regionSize = 256 * h.KiB
	regions := rand.Perm(int(size / regionSize))
	f := openFile(r, mount(r, b.delayed, "v", "--sync", "off").File, os.O_RDONLY)
	defer f.Close()
	reads := min(100, len(regions)/2)
	readSome := func() {
		for _, at := range regions[:reads] {
			_, err := f.ReadAt(make([]byte, h.Page), int64(at)*regionSize+(1+rand.Int64N(32))*h.Page)
			h.Must(r, err)
		}
		regions = regions[reads:]
	}
	readSome() // loads the index
	traffic := b.count(readSome)
	r.report.add("Cold random 4 KiB reads: requests each", atMost(1), float64(traffic.Requests)/float64(reads))
	r.report.add("Cold random 4 KiB reads: KiB each", atMost(64), float64(traffic.BytesDown)/h.KiB/float64(reads))

	m := mount(r, b.delayed, "v")
	readers := r.size(500, 4)
	share := size / readers / h.Page * h.Page
	var group errgroup.Group
	for i := range readers {
		f := openFile(r, m.File, os.O_RDONLY)
		group.Go(func() (err error) {
			defer f.Close()
			buffer := make([]byte, 128*h.KiB)
			for at := i * share; err == nil && at+int64(len(buffer)) <= (i+1)*share; at += int64(len(buffer)) {
				_, err = f.ReadAt(buffer, at)
			}
			return err
		})
	}
	h.Must(r, group.Wait())
	r.report.add(fmt.Sprint(readers, " cold readers at once: the daemon's peak MiB"), atMost(400), mebibytes(m.Client.PeakMemory()))
}
