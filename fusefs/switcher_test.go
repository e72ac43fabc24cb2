//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/replica"
)

// trySwitch offers the switcher a change of page 1, and reports whether it was applied.
func (m *testMount) trySwitch(kind replica.SwitchKind, firstPage string) (applied bool, err error) {
	err = m.switcher.apply(&replica.Switch{
		Kind:      kind,
		FirstPage: func() ([]byte, error) { return []byte(firstPage), nil },
		Save:      func() error { return nil },
		Apply: func() (*roaring.Bitmap, error) {
			applied = true
			m.files.mu.Lock()
			defer m.files.mu.Unlock()
			if !m.files.gateBlocksLocked(m.files.tree.file.id) {
				m.t.Error("the file can be opened during the switch")
			}
			return roaring.BitmapOf(1), nil
		},
	})
	return applied, err
}

func (m *testMount) expectPullHeldBy(reason string) {
	m.t.Helper()
	applied, err := m.trySwitch(replica.Pull, "")
	if applied || !errors.Is(err, replica.ErrBlocked) || !strings.Contains(err.Error(), reason) {
		m.t.Errorf("applied is %v, with the error %v; want it blocked by %q", applied, err, reason)
	}
}

func TestPullWaitsUntilTheFileIsClosed(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	f := m.open(syscall.O_RDONLY)
	m.expectPullHeldBy("has a file of the mount open")
	if m.switcher.blockedReason() == "" {
		t.Error("the status would not say why")
	}
	f.close()
	if applied, err := m.trySwitch(replica.Pull, ""); !applied || err != nil || m.switcher.blockedReason() != "" {
		t.Fatalf("applied is %v, with the error %v", applied, err)
	}
	if notification := fmt.Sprintf("pages of %d: 4096+4096", m.files.fileID()); !slices.Contains(m.kernel.recorded(), notification) {
		t.Errorf("the kernel got only %q", m.kernel.recorded())
	}
	m.open(syscall.O_RDONLY).close() // the gate is open again
}

func TestPullIsBlockedByJournalsLocksAndTheMountsEnd(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	m.create("data.wal", "a transaction of DuckDB's")
	m.expectPullHeldBy("data.wal")
	m.mustSucceed(m.fs.Unlink(nil, &inRoot, "data.wal"))

	f := m.open(syscall.O_RDONLY)
	m.mustSucceed(m.fs.Mkdir(nil, &fuse.MkdirIn{InHeader: inRoot, Mode: 0o755}, "data.lock", new(fuse.EntryOut)))
	m.expectPullHeldBy("data.lock")
	f.close()

	m.end()
	m.expectPullHeldBy("unmounted")
}

func TestMergeOfADatabaseIsRefused(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	if applied, err := m.trySwitch(replica.Merge, "SQLite format 3\x00\x10\x00"+strings.Repeat("\x00", 100)); applied || !errors.Is(err, replica.ErrUnmergeable) {
		t.Errorf("applied is %v, with the error %v", applied, err)
	}
}

func TestResetCutsOffAnOpenFile(t *testing.T) {
	m := newTestMount(t, newTestVolume(t), Options{})
	f := m.open(syscall.O_RDONLY)
	if applied, err := m.trySwitch(replica.Reset, ""); !applied || err != nil {
		t.Fatalf("applied is %v, with the error %v", applied, err)
	}
	if _, status := f.read(); status != fuse.Status(syscall.ESTALE) || !slices.Contains(m.kernel.recorded(), "name data") {
		t.Errorf("the old file reads with %v, and the kernel got %q", status, m.kernel.recorded())
	}
	if _, status := m.open(syscall.O_RDONLY).read(); !status.Ok() {
		t.Errorf("the new file reads with %v", status)
	}
}
