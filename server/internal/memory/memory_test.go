package memory

import (
	"errors"
	"testing"
	"unsafe"

	"graft"
	"graft/server/internal/format"
)

type limitedAccount struct{ free int64 }

func (account *limitedAccount) Take(bytes int64) error {
	if bytes > account.free {
		return graft.ErrUnavailable
	}
	account.free -= bytes
	return nil
}

func (account *limitedAccount) Give(bytes int64) { account.free += bytes }

func TestOnlyBorrowedMemoryComesBack(t *testing.T) {
	account := &limitedAccount{free: 10}
	ctx := WithAccount(t.Context(), account)
	giveBack, err := Borrow(ctx, 6)
	if err := errors.Join(err, Reserve(ctx, 3)); err != nil {
		t.Fatal(err)
	}
	if err := Reserve(ctx, 2); !errors.Is(err, graft.ErrUnavailable) {
		t.Errorf("going over the limit gave %v", err)
	}
	giveBack()
	if account.free != 7 {
		t.Errorf("%d bytes are free, want 7", account.free)
	}
}

func TestExtentBytesIsEnough(t *testing.T) {
	if size := unsafe.Sizeof(format.Extent{}); size > ExtentBytes {
		t.Errorf("an extent takes %d bytes", size)
	}
}
