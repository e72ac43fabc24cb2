//go:build linux

package fusefs

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
)

func TestPagesAreDroppedInRanges(t *testing.T) {
	kernel := new(fakeKernel)
	(&notifier{kernel: kernel}).dropPages(7, roaring.BitmapOf(0, 1, 5))
	if want := []string{"attributes of 7", "pages of 7: 0+8192", "pages of 7: 20480+4096"}; !slices.Equal(kernel.recorded(), want) {
		t.Errorf("got %q", kernel.recorded())
	}
}

func TestLastNoticeCoversAllRemainingPages(t *testing.T) {
	pages := roaring.New()
	for i := range uint32(maxRangeNotifications + 10) {
		pages.Add(2 * i)
	}
	kernel := new(fakeKernel)
	(&notifier{kernel: kernel}).dropPages(7, pages)
	notifications := kernel.recorded()[1:]
	want := fmt.Sprintf("pages of 7: %d+%d", 2*(maxRangeNotifications-1)*graft.PageSize, 21*graft.PageSize)
	if last := notifications[len(notifications)-1]; len(notifications) != maxRangeNotifications || last != want {
		t.Errorf("%d notifications end with %q, want %q", len(notifications), last, want)
	}
}

// A lockedKernel keeps its pages locked until the write has been answered.
type lockedKernel struct {
	fakeKernel
	answered chan struct{}
}

func (k *lockedKernel) DropPages(inode uint64, offset, length int64) {
	<-k.answered
	k.fakeKernel.DropPages(inode, offset, length)
}

func TestRefusedWriteDoesNotWaitForItsOwnPage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kernel := &lockedKernel{answered: make(chan struct{})}
		(&notifier{kernel: kernel}).dropRefusedWrite(7, 10, 20)
		close(kernel.answered)
		synctest.Wait()
		if !slices.Equal(kernel.recorded(), []string{"pages of 7: 10+20"}) {
			t.Errorf("got %q", kernel.recorded())
		}
	})
}
