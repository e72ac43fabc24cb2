package faults

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

// kills is how often each test below kills the daemon, and the server.
var kills = h.Scale(4, 200)

func pause(random *rand.Rand) {
	time.Sleep(time.Duration(random.Int64N(int64(40 * time.Millisecond))))
}

// generation returns the whole content of the file after its nth commit. The first 8 bytes hold n.
func generation(n uint64) []byte {
	if n == 0 {
		return nil
	}
	content := h.Random(n, int(8+n*7919%(40*h.Page)))
	binary.LittleEndian.PutUint64(content, n)
	return content
}

// wholeGeneration returns the generation that the file holds. It ends the test if the
// file is a mix of generations.
func wholeGeneration(t *testing.T, file string) uint64 {
	t.Helper()
	content := h.ReadFile(t, file)
	n := binary.LittleEndian.Uint64(append(content[:len(content):len(content)], make([]byte, 8)...))
	if err := h.Diff(content, generation(n)); err != nil {
		t.Fatalf("%s is a torn generation %d: %v", file, n, err)
	}
	return n
}

// A generator commits one generation after another, until it fails or is stopped.
type generator struct {
	acknowledged atomic.Uint64
	stop         atomic.Bool
	ended        chan error
}

func startGenerator(t *testing.T, file string, from uint64) *generator {
	fd, err := unix.Open(file, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	h.Must(t, err)
	g := &generator{ended: make(chan error, 1)}
	g.acknowledged.Store(from)
	go func() {
		var err error
		for n := from + 1; err == nil && !g.stop.Load(); n++ {
			if err = commit(fd, generation(n)); err == nil {
				g.acknowledged.Store(n)
			}
		}
		_ = unix.Close(fd)
		g.ended <- err
	}()
	t.Cleanup(func() { g.stop.Store(true) })
	return g
}

func commit(fd int, content []byte) error {
	for at := 0; at < len(content); at += 10000 {
		if _, err := unix.Pwrite(fd, content[at:min(at+10000, len(content))], int64(at)); err != nil {
			return err
		}
	}
	if err := unix.Ftruncate(fd, int64(len(content))); err != nil {
		return err
	}
	return unix.Fsync(fd)
}

func (g *generator) advance(t *testing.T) {
	t.Helper()
	from := g.acknowledged.Load()
	h.Eventually(t, func() error {
		if len(g.ended) > 0 {
			t.Fatal("the writer failed: ", <-g.ended)
		}
		if g.acknowledged.Load() == from {
			return fmt.Errorf("the writer stays at generation %d", from)
		}
		return nil
	})
}

// wantWholeHistory checks that each remote commit is a later generation than the one before it.
func wantWholeHistory(t *testing.T, m *h.Mount, last uint64) {
	t.Helper()
	h.Equal(t, "generation on a new client", wholeGeneration(t, m.FileOnNewClient()), last)
	file := h.TempDir(t) + "/commit"
	later := last + 1
	for _, commit := range m.Client.Log(m.Volume) {
		m.Do("export", file, "--force", "--at", fmt.Sprint(commit.LSN))
		n := wholeGeneration(t, file)
		if n >= later {
			t.Fatalf("LSN %d is generation %d, and the next is %d", commit.LSN, n, later)
		}
		later = n
	}
	m.Do("verify")
}

func TestKillDaemonUnderPlainWrites(t *testing.T) {
	random := rand.New(h.Noise(h.Seed(t)))
	m := h.NewMount(t, h.ServerRemote(t), "--push-interval", "10ms")
	var n uint64
	for range kills {
		g := startGenerator(t, m.File, n)
		g.advance(t)
		pause(random)
		m.Client.KillDaemon()
		if <-g.ended == nil {
			t.Fatal("the writer outlived the daemon")
		}
		m.MountAgain()
		n = wholeGeneration(t, m.File)
		if acknowledged := g.acknowledged.Load(); n != acknowledged && n != acknowledged+1 {
			t.Fatalf("generation %d was acknowledged, but the file holds %d", acknowledged, n)
		}
	}
	wantWholeHistory(t, m, n)
}

func TestKillServerUnderPlainWrites(t *testing.T) {
	random := rand.New(h.Noise(h.Seed(t)))
	m := h.NewMount(t, h.ServerRemote(t), "--durability", "remote")
	g := startGenerator(t, m.File, 0)
	for range kills {
		g.advance(t)
		pause(random)
		m.Remote.Stop()
		m.Remote.Restart()
	}
	g.stop.Store(true)
	h.Must(t, <-g.ended)
	last := g.acknowledged.Load()
	h.Equal(t, "remote commits", m.Status().RemoteLSN, int64(last))
	wantWholeHistory(t, m, last)
}

func TestKillDaemonAndServerUnderSQLite(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"delete", "wal", "persist --no-passthrough", "wal --no-passthrough"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			random := rand.New(h.Noise(h.Seed(t)))
			words := strings.Fields(mode)
			pragmas := "pragma synchronous = full; pragma wal_autocheckpoint = 40; pragma journal_mode = " + words[0]
			m := h.NewMount(t, h.ServerRemote(t), append(words[1:], "--push-interval", "20ms")...)
			h.CreateBank(t, m.File, pragmas)
			m.Push()
			reader := h.BankReader(t, m.OnNewClient().File, "")

			step := 0
			for range kills {
				writer := h.BankWriter(t, m.File, pragmas, random.Uint64())
				writer.Transfer(1 << 30)
				writer.AwaitStep(step + 1)
				pause(random)
				m.Remote.Stop()
				m.Remote.Restart()
				pause(random)
				m.Client.KillDaemon()
				writer.Kill()
				m.MountAgain()
				if step = h.AuditBank(t, m.File); step != writer.Step() && step != writer.Step()+1 {
					t.Fatalf("step %d was acknowledged, but the bank is at %d", writer.Step(), step)
				}
			}
			reader.AwaitStep(step)
			reader.Close()
			h.Equal(t, "step on a new client", h.AuditBank(t, m.FileOnNewClient()), step)
			m.AuditHistory()
			m.Do("verify")
		})
	}
}
