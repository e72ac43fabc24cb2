//go:build linux

package fusefs

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"testing"

	"graft/fusefs/internal/fusedev"
)

var (
	discardLog = slog.New(slog.DiscardHandler)
	testLayout = layout{mountPath: "/mnt", name: "data"}
)

// TestMain lets the test binary serve as its own helper process.
func TestMain(m *testing.M) {
	HelperMain()
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A fakeKernel records the notifications that it gets, and the files registered for passthrough.
type fakeKernel struct {
	backingErr error // if set, passthrough is refused

	mu            sync.Mutex // guards the fields below
	notifications []string
	backings      int
}

func (k *fakeKernel) record(format string, args ...any) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.notifications = append(k.notifications, fmt.Sprintf(format, args...))
}

func (k *fakeKernel) recorded() []string {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Clone(k.notifications)
}

func (k *fakeKernel) DropAttributes(inode uint64) { k.record("attributes of %d", inode) }

func (k *fakeKernel) DropPages(inode uint64, offset, length int64) {
	k.record("pages of %d: %d+%d", inode, offset, length)
}

func (k *fakeKernel) DropName(_ uint64, name string) { k.record("name %s", name) }

func (*fakeKernel) Cached(uint64, uint32) []byte { return nil }

func (k *fakeKernel) OpenBacking(*os.File) (fusedev.BackingID, error) {
	if k.backingErr != nil {
		return 0, k.backingErr
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.backings++
	return fusedev.BackingID(k.backings), nil
}

func (k *fakeKernel) CloseBacking(fusedev.BackingID) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.backings--
}

// fakeContent implements fileContent.
type fakeContent struct {
	size           int64
	dirty, walMode bool
}

func (c *fakeContent) length() int64     { return c.size }
func (c *fakeContent) dataBytes() int64  { return c.size }
func (c *fakeContent) uncommitted() bool { return c.dirty }
func (*fakeContent) headerPatched() bool { return false }
func (c *fakeContent) inWALMode() bool   { return c.walMode }
