package transfer

import (
	"bytes"
	"testing"

	"graft"
	"graft/remote"
	"graft/remote/remotetest"
)

func TestAnImportOnALaterHeadUndoesTheCommitsInBetween(t *testing.T) {
	v := newVolume(t)
	v.importBytes(pagesFilledWith(1, 2, 3, 0, 5))
	content := pagesFilledWith(1, 2, 9, 0, 5)
	change, _, err := v.upload(newFile(t, content))
	remotetest.Must(t, err)

	// Another writer changes one page that the import skipped and clears a second.
	// It also fills a hole of the file, and writes beyond the file's end.
	v.importBytes(pagesFilledWith(7, 0, 7, 7, 5, 7))
	v.commit(change)
	v.wantContent(content)
	v.wantDataPages(0, 1, 2, 4)
}

func TestAChangeOnAnOutdatedHeadConflicts(t *testing.T) {
	v := newVolume(t)
	change, _, err := v.upload(newFile(t, pagesFilledWith(1)))
	remotetest.Must(t, err)
	v.importBytes(pagesFilledWith(2))
	_, err = change.Commit(t.Context(), v.remote, change.Base)
	remotetest.Fails(t, err, graft.ErrConflict)
}

func TestRestoreCommitsTheOldContent(t *testing.T) {
	v := newVolume(t)
	v.importBytes(pagesFilledWith(1, 2))
	old := v.head
	v.importBytes(pagesFilledWith(3))
	v.commit(Restore(v.head, old, remote.NewClientID()))
	v.wantContent(pagesFilledWith(1, 2))
	remotetest.Equal(t, v.head.LSN, 3)
}

func TestFirstPageIsThatOfTheNewContent(t *testing.T) {
	for _, first := range []byte{0, 1} {
		v := newVolume(t)
		imported, _, err := v.upload(newFile(t, pagesFilledWith(first, 2)))
		remotetest.Must(t, err)
		v.commit(imported)
		old := v.head
		v.importBytes(pagesFilledWith(3))
		for _, change := range []Change{imported, Restore(v.head, old, remote.NewClientID())} {
			if page := must(change.FirstPage(t.Context(), v.remote)); !bytes.Equal(page, pagesFilledWith(first)) {
				t.Errorf("the first page is not filled with %d", first)
			}
		}
	}
}
