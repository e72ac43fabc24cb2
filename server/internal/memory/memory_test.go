package memory

import (
	"errors"
	"testing"
	"unsafe"

	"graft"
	"graft/server/internal/format"
)

type limitedMeter struct{ free int64 }

func (m *limitedMeter) Take(bytes int64) error {
	if bytes > m.free {
		return graft.ErrUnavailable
	}
	m.free -= bytes
	return nil
}

func (m *limitedMeter) Give(bytes int64) { m.free += bytes }

func TestOnlyBorrowedMemoryComesBack(t *testing.T) {
	m := &limitedMeter{free: 10}
	ctx := WithMeter(t.Context(), m)
	giveBack, err := Borrow(ctx, 6)
	if err := errors.Join(err, Reserve(ctx, 3)); err != nil {
		t.Fatal(err)
	}
	if err := Reserve(ctx, 2); !errors.Is(err, graft.ErrUnavailable) {
		t.Errorf("going over the limit gave %v", err)
	}
	giveBack()
	if m.free != 7 {
		t.Errorf("%d bytes are free, want 7", m.free)
	}
}

func TestExtentBytesIsEnough(t *testing.T) {
	if size := unsafe.Sizeof(format.Extent{}); size > ExtentBytes {
		t.Errorf("an extent takes %d bytes", size)
	}
}
