package service

import (
	"strconv"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// A cost is what some servers have spent together. Unlike a rate, it hardly
// depends on what else the machine is doing.
type cost struct{ commits, cpuSeconds, gets, puts, residentBytes float64 }

func spentBy(t *testing.T, servers []*h.Server) (c cost) {
	sums := map[string]*float64{
		`graft_server_calls_total{call="Commit",outcome="ok"}`: &c.commits,
		`graft_store_requests_total{op="get"`:                  &c.gets,
		`graft_store_requests_total{op="put"`:                  &c.puts,
		"process_cpu_seconds_total":                            &c.cpuSeconds,
		"process_resident_memory_bytes":                        &c.residentBytes,
	}
	for _, server := range servers {
		for line := range strings.Lines(get(t, server, "/metrics")) {
			for prefix, sum := range sums {
				if strings.HasPrefix(line, prefix) {
					value, err := strconv.ParseFloat(strings.Fields(line)[1], 64)
					h.Must(t, err)
					*sum += value
				}
			}
		}
	}
	return c
}

func (c cost) logSince(t *testing.T, before cost) {
	commits := c.commits - before.commits
	t.Logf("for each commit the servers took %.1f ms of CPU, %.1f GETs and %.2f PUTs; together they hold %.0f MiB",
		1000*(c.cpuSeconds-before.cpuSeconds)/commits, (c.gets-before.gets)/commits, (c.puts-before.puts)/commits, c.residentBytes/h.MiB)
}
