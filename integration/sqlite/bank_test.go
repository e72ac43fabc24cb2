package sqlite

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	h "graft/integration/harness"
)

// A mode is a writer's choice of SQLite settings.
type mode struct {
	fixture
	synchronous, locking, autoVacuum string
	pageSize, mmapSize               int
}

func (m mode) pragmas() string {
	return fmt.Sprintf("pragma locking_mode = %s; %s; pragma synchronous = %s; pragma mmap_size = %d; pragma wal_autocheckpoint = 40",
		m.locking, m.pragma(), m.synchronous, m.mmapSize)
}

// eachMode runs each combination of journal and synchronous mode. The other
// choices rotate, but a long run takes both kinds of locking and of passthrough.
func eachMode(t *testing.T, journals, syncs []string, test func(m mode)) {
	t.Parallel()
	n := 0
	for j, journal := range journals {
		for s, synchronous := range syncs {
			lockings := []string{"normal", "exclusive"}
			if !h.Long() && len(syncs) > 1 {
				lockings = lockings[(j+s)%3/2:][:1]
			}
			for l, locking := range lockings {
				for _, passthrough := range h.Scale([]bool{(j+s+l)%2 == 0}, []bool{true, false}) {
					n++
					m := mode{
						fixture:     fixture{nil, journal, passthrough},
						synchronous: synchronous,
						locking:     locking,
						autoVacuum:  []string{"none", "full", "none", "full", "incremental"}[n%5],
						pageSize:    []int{4096, 512, 65536, 1024, 8192, 2048, 16384, 4096, 32768, 4096, 512}[n%11],
						mmapSize:    []int{0, 0, 1 << 28}[n%3],
					}
					t.Run(fmt.Sprintf("%v,%s,%s,%d", m.fixture, synchronous, locking, m.pageSize), func(t *testing.T) {
						t.Parallel()
						m.T = t
						test(m)
					})
				}
			}
		}
	}
}

// A bank has a writer's client, and three busy readers on each of two followers.
type bank struct {
	*h.Mount
	mode      mode
	followers []*h.Mount
	readers   []h.BankProcess
}

func openBank(m mode) *bank {
	b := &bank{Mount: m.empty(), mode: m}
	h.CreateBank(m.T, b.File, fmt.Sprintf("pragma page_size = %d; pragma auto_vacuum = %s; %s", m.pageSize, m.autoVacuum, m.pragma()))
	b.Push()
	b.followers = []*h.Mount{b.OnNewClient(m.flags()...), b.OnNewClient(m.flags("--read-only")...)}
	for _, follower := range b.followers {
		for _, pragmas := range []string{"", "pragma mmap_size = 268435456", "pragma cache_size = 1"} {
			b.readers = append(b.readers, h.BankReader(m.T, follower.File, pragmas))
		}
	}
	b.awaitReaders(0)
	return b
}

func (b *bank) awaitReaders(step int) {
	b.mode.Helper()
	for _, reader := range b.readers {
		reader.AwaitStep(step)
	}
}

// close checks that all clients end with the same step and the same bytes, and audits
// every remote commit.
func (b *bank) close(acknowledged int) {
	t := b.mode.T
	step := h.AuditBank(t, b.File)
	if step < acknowledged {
		t.Fatalf("the bank is at step %d, but %d was acknowledged", step, acknowledged)
	}
	b.awaitReaders(step)
	for _, reader := range b.readers {
		h.Equal(t, "a reader's last step", reader.Step(), step)
		reader.Close()
	}
	b.Push()
	for _, follower := range b.followers {
		follower.Pull()
		h.Equal(t, "a follower's state", follower.Status().State, "synced")
		h.WantFile(t, follower.File, h.ReadFile(t, b.File))
	}
	b.AuditHistory()
}

func TestBank(t *testing.T) {
	eachMode(t, slices.Concat(journalModes, []string{"memory", "off"}), []string{"off", "normal", "full"}, func(m mode) {
		b := openBank(m)
		writer := h.BankWriter(m.T, b.File, m.pragmas(), h.Seed(m.T))
		// With neither a journal nor an fsync, nothing commits before the close.
		live := slices.Contains(journalModes, m.journal) || m.synchronous != "off"
		for range h.Scale(3, 30) {
			writer.Transfer(h.Scale(8, 30))
			writer.Expect("done")
			if live {
				b.awaitReaders(writer.Step())
			}
		}
		writer.Close()
		b.close(writer.Step())
	})
}

func TestBankWithKilledWriters(t *testing.T) {
	eachMode(t, journalModes, h.Scale([]string{"full"}, []string{"off", "normal", "full"}), func(m mode) {
		b := openBank(m)
		random := rand.New(h.Noise(h.Seed(m.T)))
		step := 0
		for range h.Scale(6, 100) {
			// In normal locking a second writer is there to take over from the first.
			writers := make([]h.BankProcess, map[string]int{"normal": 2, "exclusive": 1}[m.locking])
			for i := range writers {
				if !h.Long() && random.IntN(2) == 0 {
					m.synchronous = []string{"off", "normal", "full"}[random.IntN(3)]
				}
				writers[i] = h.BankWriter(m.T, b.File, m.pragmas(), random.Uint64())
				writers[i].Transfer(1 << 30)
			}
			writers[0].AwaitStep(step + 1)
			for _, writer := range writers {
				time.Sleep(time.Duration(random.Int64N(int64(15 * time.Millisecond))))
				if writer.Exited() {
					m.Fatal(writer.Output())
				}
				writer.Kill()
				step = max(step, writer.Step())
			}
		}
		b.close(step)
	})
}
