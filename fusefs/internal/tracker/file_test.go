package tracker

import (
	"bytes"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/fusefs/internal/sqlite"
)

func newTestFile(content []byte) (*databaseFile, *memVolume) {
	volume := newMemVolume(content)
	f := newDatabaseFile(volume, new(Effects))
	f.noteHeader(content)
	return f, volume
}

func applyAll(t *testing.T, f *databaseFile, changes ...change) {
	t.Helper()
	for _, c := range changes {
		_, err := f.apply(c)
		must(t, err)
	}
}

func TestARollbackInvalidatesThePagesThatItRestores(t *testing.T) {
	f, _ := newTestFile(pages("abc"))
	applyAll(t, f, writePage(1, pages("B")))
	f.rollback()
	if !bytes.Equal(readAll(t, f), pages("abc")) || f.effects.Pages == nil || !f.effects.Pages.Contains(1) {
		t.Errorf("the page was not restored, or not invalidated: %v", f.effects.Pages)
	}
}

func TestPreallocatedSpaceJoinsOnlyTheNextRealChange(t *testing.T) {
	f, volume := newTestFile(pages("a"))
	f.setPreallocatedLength(2 * graft.PageSize)
	if !bytes.Equal(readAll(t, f), pages("a\x00")) || volume.Uncommitted() {
		t.Error("the space is missing from the file, or has changed the volume")
	}
	applyAll(t, f, writePage(0, pages("A")))
	if !bytes.Equal(volume.data, pages("A\x00")) {
		t.Errorf("the open transaction has %d bytes", len(volume.data))
	}
}

func TestAShrunkDatabaseIsCommittedShortWhileTheFileKeepsItsLength(t *testing.T) {
	f, volume := newTestFile(database(1, "ab"))
	applyAll(t, f, writePage(0, firstPage(2, 2)))
	must(t, f.commitDatabase())
	if !bytes.Equal(volume.committed, database(2, "a")) || f.length() != 3*graft.PageSize {
		t.Errorf("the commit has %d bytes, and the file %d", len(volume.committed), f.length())
	}
}

func TestTheHeaderPatchMakesTheChangeCounterRiseAtEachPull(t *testing.T) {
	f, volume := newTestFile(database(7, "a"))
	counter := func() uint32 {
		header, _, err := readHeader(f)
		must(t, err)
		if _, valid := header.Length(); !valid {
			t.Error("the page count is no longer valid")
		}
		return header.Number(sqlite.CounterAt)
	}
	for _, pulled := range []uint32{7, 3, 20, 5} {
		seen := counter()
		before := f.snapshotHeader()
		volume.committed = database(pulled, "b")
		volume.Rollback()
		f.resetWithPatch(f.patch().afterPull(before, volume, roaring.BitmapOf(0, 1), false))
		if now := counter(); now <= seen {
			t.Errorf("after a pull of counter %d, connections that saw %d read %d", pulled, seen, now)
		}
	}
	if changed := f.removePatch(); !changed || counter() != 5 {
		t.Errorf("without the patch the counter is %d, and a change was reported: %v", counter(), changed)
	}
}
