//go:build linux

package fusefs

import (
	"slices"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/tracker"
)

func newTestHandleTable(kernel *fakeKernel) *handleTable {
	table := newHandleTable(true, discardLog)
	table.backings = kernel
	return table
}

func TestOnlySQLitesOpenFlagsGiveReadWriteAccess(t *testing.T) {
	for flags, want := range map[uint32]tracker.Access{
		syscall.O_RDONLY:                  tracker.ReadOnly,
		syscall.O_WRONLY:                  tracker.WriteOnly,
		syscall.O_RDWR | syscall.O_CREAT:  tracker.ReadWrite,
		syscall.O_RDWR | syscall.O_EXCL:   tracker.WriteOnly,
		syscall.O_RDWR | syscall.O_TRUNC:  tracker.WriteOnly,
		syscall.O_RDWR | syscall.O_APPEND: tracker.WriteOnly,
	} {
		if got := newHandle(1, flags).access; got != want {
			t.Errorf("flags %#o: got %v, want %v", flags, got, want)
		}
	}
}

func TestHandlesOfANodeShareOneBacking(t *testing.T) {
	kernel := new(fakeKernel)
	table := newTestHandleTable(kernel)
	wal := new(node)
	first := table.add(new(handle), wal, true)
	second := table.add(new(handle), wal, false) // as after a rename
	if first.OpenFlags&second.OpenFlags&fuse.FOPEN_PASSTHROUGH == 0 || first.BackingID != second.BackingID {
		t.Errorf("the handles disagree: %+v, %+v", first, second)
	}
	table.remove(first.Fh)
	if table.remove(first.Fh) || kernel.backings != 1 {
		t.Error("the backing did not outlast the first handle")
	}
	table.remove(second.Fh)
	if kernel.backings != 0 {
		t.Error("the backing outlasts the last handle")
	}
}

func TestRefusedPassthroughStaysOff(t *testing.T) {
	kernel := &fakeKernel{backingErr: syscall.EPERM}
	table := newTestHandleTable(kernel)
	for range 2 {
		if out := table.add(new(handle), new(node), true); out.OpenFlags != fuse.FOPEN_KEEP_CACHE|fuse.FOPEN_NOFLUSH {
			t.Errorf("the flags are %#x", out.OpenFlags)
		}
		kernel.backingErr = nil
	}
}

func TestHelpersHandlesDoNotCountAsUse(t *testing.T) {
	table := newTestHandleTable(new(fakeKernel))
	table.add(&handle{pid: 1, ofHelper: true}, new(node), false)
	if table.inUse() {
		t.Error("the helper counts as a user")
	}
	table.add(&handle{pid: 2}, new(node), false)
	if !table.inUse() || !slices.Equal(table.openers(), []int{2}) {
		t.Errorf("the openers are %v", table.openers())
	}
}
