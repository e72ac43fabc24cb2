package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	h "graft/integration/harness"
)

// cpuTime returns how long the threads of a process have run.
func cpuTime(r *run, pid int) time.Duration {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	h.Must(r, err)
	var total time.Duration
	for _, thread := range threads {
		var ran time.Duration
		stat, _ := os.ReadFile(thread)
		_, _ = fmt.Sscan(string(stat), &ran)
		total += ran
	}
	if total == 0 {
		r.Fatalf("the kernel reports no run time for process %d", pid)
	}
	return total
}

// idle watches a mount of a database that has one open connection.
func idle(r *run) {
	b := newBucket(r)
	m := h.NewMount(r, b.delayed)
	h.OpenSQLite(r, m.File, "pragma journal_mode = wal", createTable)
	m.Push()
	time.Sleep(r.duration(2 * time.Second))

	pid := m.Client.DaemonPID()
	length := r.duration(15 * time.Second)
	before := cpuTime(r, pid)
	traffic := b.count(func() { time.Sleep(length) })
	r.report.add("An idle mount: % of a core", atMost(0.5), 100*float64(cpuTime(r, pid)-before)/float64(length))
	r.report.add("An idle mount: LISTs and PUTs", atMost(0), float64(traffic.Lists+traffic.Puts))
	r.report.add("An idle mount: GETs a second", target{}, float64(traffic.Gets)/length.Seconds())
	r.report.add("An idle mount: the daemon's peak MiB", atMost(60), mebibytes(m.Client.PeakMemory()))
}

func manyMounts(r *run) {
	c := h.NewClient(r, h.S3Remote(r))
	n := r.size(200, 2)
	commitAll(r, c, mountMany(r, c, n), 0)
	r.report.add(fmt.Sprint(n, " mounts: the daemon's peak MiB"), atMost(400), mebibytes(c.PeakMemory()))
}
