package files

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
)

// A model applies the same operations to a mounted file and to a plain file.
type model struct {
	t          *testing.T
	random     *rand.Rand
	mount      *h.Mount
	previous   *h.Mount // the client that it used before the current one
	file, twin *handle
	steps      []string
}

const modelSize = 300 * h.Page

func TestAgainstAPlainFile(t *testing.T) {
	eachMount(t, func(t *testing.T, mount *h.Mount) {
		m := &model{t: t, random: rand.New(h.Noise(h.Seed(t))), mount: mount}
		m.file = open(t, mount.File, unix.O_RDWR)
		m.twin = open(t, filepath.Join(h.TempDir(t), "twin"), unix.O_RDWR|unix.O_CREAT)
		defer func() {
			if t.Failed() {
				t.Logf("the last of %d steps: %q", len(m.steps), m.steps[max(0, len(m.steps)-30):])
			}
		}()
		for range h.Scale(500, 30000) {
			m.step()
			h.Equal(t, "length", m.file.stat().Size, m.twin.stat().Size)
		}
		m.switchClient()
		m.compare(0, 2*modelSize)
		m.mount.Do("verify")
	}, "--push-interval", "20ms")
}

// randomOffset returns an offset, which often lies at or next to the edge of a page.
func (m *model) randomOffset(limit int) int {
	at := m.random.IntN(limit)
	if m.random.IntN(3) == 0 {
		at = max(0, at/h.Page*h.Page+m.random.IntN(3)-1)
	}
	return at
}

func (m *model) both(do func(*handle), step ...any) {
	m.steps = append(m.steps, fmt.Sprintln(step...))
	do(m.file)
	do(m.twin)
}

func (m *model) compare(at int64, n int) {
	if err := h.Diff(m.file.read(at, n), m.twin.read(at, n)); err != nil {
		m.t.Fatalf("reading %d bytes at %d: %v", n, at, err)
	}
}

func (m *model) step() {
	at := int64(m.randomOffset(modelSize))
	n := 1 + m.randomOffset([]int{100, 3 * h.Page, 50 * h.Page}[m.random.IntN(3)])
	data := h.Random(m.random.Uint64(), n)
	if m.random.IntN(8) == 0 {
		clear(data)
	}
	length := m.twin.stat().Size

	switch roll := m.random.IntN(1000); {
	case roll < 330:
		m.both(func(f *handle) { f.write(at, data) }, "write", at, n)
	case roll < 560:
		m.compare(at, n)
	case roll < 640:
		m.file.dropCache()
		m.compare(0, 2*modelSize)
	case roll < 720 && at < length:
		m.both(func(f *handle) {
			mapping := f.mmap(int(length), unix.PROT_READ|unix.PROT_WRITE)
			copy(mapping[at:], data)
			h.Must(m.t, unix.Munmap(mapping))
		}, "store", at, n)
	case roll < 760 && length > 0:
		mapping := m.file.mmap(int(length), unix.PROT_READ)
		h.Must(m.t, h.Diff(mapping, m.twin.read(0, int(length))))
		h.Must(m.t, unix.Munmap(mapping))
	case roll < 820:
		m.both(func(f *handle) { f.truncate(at) }, "truncate", at)
	case roll < 880:
		m.both(func(f *handle) { f.punch(at, int64(n)) }, "punch", at, n)
	case roll < 980:
		m.steps = append(m.steps, "fsync")
		m.file.sync()
	case roll < 987:
		m.reopenAfter("remount", m.mount.Remount)
	case roll < 992:
		m.file.sync()
		m.reopenAfter("crash", m.mount.Crash)
	default:
		m.switchClient()
	}
}

func (m *model) reopenAfter(step string, work func()) {
	m.steps = append(m.steps, step)
	m.file.close()
	work()
	m.file = open(m.t, m.mount.File, unix.O_RDWR)
}

// switchClient continues on a new client, or on the previous one, which has to pull first.
func (m *model) switchClient() {
	m.reopenAfter("move", func() {
		m.mount.Push()
		next := m.previous
		if next != nil && m.random.IntN(2) == 0 {
			next.Pull()
		} else {
			if next != nil {
				next.Client.StopDaemon()
			}
			next = m.mount.OnNewClient("--push-interval", "20ms")
		}
		m.previous = m.mount
		m.mount = next
	})
}
