package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

// turnDuration is how long each contender works in one round of a row that counts
// operations. It is longer than the push interval, so that Graft's figures include the
// cost of its pushes.
const turnDuration = 2 * time.Second

// A workload is a line of the first table.
type workload struct {
	name, work, unit string
	targets          [2]float64 // with and without passthrough
	bulk             bool
	prepare          func(r *run, file string)
	rate             func(r *run, p testFile) float64
}

func localRows() []row {
	var rows []row
	for _, w := range []workload{
		transactions("delete", "full", 0.9, 0.7),
		transactions("wal", "full", 0.55, 0.4),
		transactions("wal", "normal", 0.45, 0.25),
		{"sqlite-reads", "SQLite warm point reads", "a second", [2]float64{0.9, 0.9}, false, loadRows, pointReads},
		{"warm-reads", "Warm 4 KiB random reads", "a second", [2]float64{0.9, 0.9}, false, loadPages, warmReads},
		{"write-fsync", "4 KiB write + fsync", "a second", [2]float64{0.5, 0.5}, false, loadPages, syncedWrites},
		{"sequential-write", "Sequential write, with its fsync", "MiB/s", [2]float64{0.5, 0.5}, true, loadPages, sequentialWrite},
		{"sequential-read", "Sequential read, cache dropped", "MiB/s", [2]float64{0.5, 0.5}, true, loadBulk, sequentialRead},
	} {
		rows = append(rows, row{w.name, w.compare})
	}
	return append(rows, row{"limits", limits})
}

// compare measures each contender once in each round. Each round starts with a
// different contender.
func (w workload) compare(r *run) {
	bucket := h.S3Remote(r)
	result := comparison{work: w.work, unit: w.unit}
	var files []testFile
	for _, c := range r.contenderList() {
		p := c.start(r, bucket)
		w.prepare(r, p.file)
		p.flush(r)
		files = append(files, p)
		target := map[string]float64{withPassthrough: w.targets[0], withoutPassthrough: w.targets[1]}[c.name]
		result.entries = append(result.entries, entry{contender: c.name, noFsync: c.noFsync, target: target})
	}
	rounds := r.rounds
	if w.bulk {
		rounds = r.fewRounds()
	}
	for round := range rounds {
		for n := range files {
			i := (n + round) % len(files)
			result.entries[i].rates = append(result.entries[i].rates, w.rate(r, files[i]))
			files[i].flush(r)
		}
	}
	r.report.comparisons = append(r.report.comparisons, result)
}

func (p testFile) flush(r *run) {
	if p.awaitIdle != nil {
		p.awaitIdle()
	}
	h.Exec(r, "sync", "-f", os.TempDir())
}

func sqliteRate(r *run, file, setup, sql string) float64 {
	program := h.BuildC(r, "integration/bench/testdata/rate.c", "-lsqlite3")
	rate, err := strconv.ParseFloat(h.Exec(r, program, file, fmt.Sprint(r.duration(turnDuration).Seconds()), setup, sql), 64)
	h.Must(r, err)
	return rate
}

const createTable = "create table t(id integer primary key, body)"

func transactions(journal, synchronous string, targets ...float64) workload {
	pragmas := fmt.Sprintf("pragma journal_mode = %s; pragma synchronous = %s", journal, synchronous)
	return workload{
		name:    "sqlite-" + journal + "-" + synchronous,
		work:    "SQLite transactions, " + journal + " / " + synchronous,
		unit:    "a second",
		targets: [2]float64(targets),
		prepare: func(r *run, file string) { h.SQL(r, file, pragmas, createTable) },
		rate: func(r *run, p testFile) float64 {
			return sqliteRate(r, p.file, pragmas, "insert into t(body) values(randomblob(100))")
		},
	}
}

func (o options) warmSize() int64 { return o.size(64*h.MiB, h.MiB) }
func (o options) bulkSize() int64 { return o.size(h.GiB, 8*h.MiB) }

func loadRows(r *run, file string) {
	h.SQL(r, file, createTable, fmt.Sprintf("insert into t select value, randomblob(200) from generate_series(1, %d)", r.warmSize()/200))
}

func pointReads(r *run, p testFile) float64 {
	return sqliteRate(r, p.file, "select sum(length(body)) from t",
		fmt.Sprintf("select body from t where id = 1 + abs(random() %% %d)", r.warmSize()/200))
}

func loadPages(r *run, file string) { writeBulk(r, file, r.warmSize()) }
func loadBulk(r *run, file string)  { writeBulk(r, file, r.bulkSize()) }

func openFile(r *run, path string, flags int) *os.File {
	f, err := os.OpenFile(path, flags, 0o644)
	h.Must(r, err)
	return f
}

// pageRate repeats an operation on random pages for a turn.
func pageRate(r *run, operation func(page []byte, offset int64) (int, error)) float64 {
	page := h.Random(1, h.Page)
	pages := r.warmSize() / h.Page
	length := r.duration(turnDuration)
	start := time.Now()
	count := 0
	for ; time.Since(start) < length; count++ {
		page[0]++
		_, err := operation(page, rand.Int64N(pages)*h.Page)
		h.Must(r, err)
	}
	return float64(count) / time.Since(start).Seconds()
}

func warmReads(r *run, p testFile) float64 {
	f := openFile(r, p.file, os.O_RDONLY)
	defer f.Close()
	readAll(r, f, r.warmSize())
	return pageRate(r, f.ReadAt)
}

func syncedWrites(r *run, p testFile) float64 {
	f := openFile(r, p.file, os.O_RDWR)
	defer f.Close()
	return pageRate(r, func(page []byte, offset int64) (int, error) {
		if _, err := f.WriteAt(page, offset); err != nil {
			return 0, err
		}
		return 0, f.Sync()
	})
}

func throughput(size int64, work func()) float64 {
	start := time.Now()
	work()
	return float64(size) / h.MiB / time.Since(start).Seconds()
}

// writeBulk empties a file, and returns the MiB/s of filling it with bytes that do not compress.
func writeBulk(r *run, path string, size int64) float64 {
	noise := h.Random(rand.Uint64(), 16*h.MiB)
	f := openFile(r, path, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	defer f.Close()
	h.Must(r, f.Sync())
	return throughput(size, func() {
		for at := int64(0); at < size; at += h.MiB {
			_, err := f.Write(noise[at%int64(len(noise)):][:h.MiB])
			h.Must(r, err)
		}
		h.Must(r, f.Sync())
	})
}

func sequentialWrite(r *run, p testFile) float64 { return writeBulk(r, p.file, r.bulkSize()) }

// readAll returns the MiB/s of reading a file of that size.
func readAll(r *run, f *os.File, size int64) float64 {
	buffer := make([]byte, h.MiB)
	return throughput(size, func() {
		for at := int64(0); at < size; at += h.MiB {
			_, err := io.ReadFull(f, buffer)
			h.Must(r, err)
		}
	})
}

func sequentialRead(r *run, p testFile) float64 {
	f := openFile(r, p.file, os.O_RDONLY)
	defer f.Close()
	h.Must(r, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	for path := range h.Files(p.backing) {
		if behind, err := os.Open(path); err == nil {
			h.Must(r, unix.Fadvise(int(behind.Fd()), 0, 0, unix.FADV_DONTNEED))
			h.Must(r, behind.Close())
		}
	}
	return readAll(r, f, r.bulkSize())
}
