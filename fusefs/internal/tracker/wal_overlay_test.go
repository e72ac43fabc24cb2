package tracker

import (
	"bytes"
	"testing"

	"graft"
)

func TestAnOverlayHidesLaterCommitsAndKeepsItsOwnWrites(t *testing.T) {
	volume := newMemVolume(pages("abc"))
	overlay := newWALOverlay(volume.View(), &memFile{})
	_, err := writePage(0, pages("XYZ")).applyTo(volume)
	must(t, err)
	must(t, volume.Commit(nil))

	const acrossPages = 2*graft.PageSize - 2
	_, err = overlay.WriteAt([]byte("1234"), acrossPages)
	must(t, err)
	want := pages("abc")
	copy(want[acrossPages:], "1234")
	if !bytes.Equal(readAll(t, overlay), want) {
		t.Error("the overlay is not its first commit plus its writes")
	}
}

func TestAnOverlayReadsZerosWhereItWasTruncated(t *testing.T) {
	overlay := newWALOverlay(newMemVolume(pages("abc")).View(), &memFile{})
	_, err := overlay.WriteAt(pages("C"), 2*graft.PageSize)
	must(t, err)
	overlay.resize(graft.PageSize)
	overlay.resize(3 * graft.PageSize)
	if !bytes.Equal(readAll(t, overlay), pages("a\x00\x00")) {
		t.Error("truncated content came back")
	}
}
