package tracker

import (
	"bytes"
	"errors"
	"testing"

	"graft"
)

// withholdOnePage withholds "aB" on top of the commit "ab".
func withholdOnePage(t *testing.T, facts withheldFacts) (*withheldContent, *memStore) {
	volume := newMemVolume(pages("ab"))
	_, err := writePage(1, pages("B")).applyTo(volume)
	must(t, err)
	store := &memStore{}
	w := &withheldContent{volume: volume, store: store}
	must(t, w.save(facts))
	return w, store
}

func TestTheNextMountFindsWithheldContentAndItsFacts(t *testing.T) {
	for _, facts := range []withheldFacts{{maybeTorn: true}, {written: true}, {journaledSince: true}, {writerUnlocked: true}} {
		w, store := withholdOnePage(t, withheldFacts{})
		must(t, w.draft.add(writePage(2, pages("CD"))))
		must(t, w.updateFacts(facts))
		must(t, w.draft.add(truncateTo(3)))

		volume := newMemVolume(pages("ab"))
		next := &withheldContent{volume: volume, store: store}
		must(t, next.resume())
		if !bytes.Equal(volume.data, pages("aBC")) || next.facts != facts || volume.commits != 0 {
			t.Errorf("resumed %d bytes with %+v after %d commits, want %+v", len(volume.data), next.facts, volume.commits, facts)
		}
	}
}

func TestATornTailOfADraftIsCutOff(t *testing.T) {
	w, store := withholdOnePage(t, withheldFacts{})
	intact := len(store.draft.data)
	must(t, w.draft.add(writePage(0, pages("A"))))
	store.draft.data[intact+100] ^= 1

	volume := newMemVolume(pages("ab"))
	must(t, (&withheldContent{volume: volume, store: store}).resume())
	if !bytes.Equal(volume.data, pages("aB")) || len(store.draft.data) != intact {
		t.Errorf("the damaged record was replayed or kept: the draft has %d bytes, want %d", len(store.draft.data), intact)
	}
}

func TestDamageInTheInitialPartOfADraftIsAnError(t *testing.T) {
	for _, offset := range []int{13, draftHeaderSize + 100} {
		_, store := withholdOnePage(t, withheldFacts{})
		store.draft.data[offset] ^= 1
		err := (&withheldContent{volume: newMemVolume(pages("ab")), store: store}).resume()
		if !errors.Is(err, graft.ErrDamaged) || store.draft == nil {
			t.Errorf("damage at %d: got %v", offset, err)
		}
	}
}

func TestADraftOfAnOlderCommitIsRemoved(t *testing.T) {
	w, store := withholdOnePage(t, withheldFacts{})
	must(t, w.volume.Commit(nil))
	next := &withheldContent{volume: w.volume, store: store}
	must(t, next.resume())
	if next.active() || store.draft != nil {
		t.Error("the draft outlived the commit that replaced it")
	}
}

func TestDiscardingADraftPersistsTheCommitThatReplacesIt(t *testing.T) {
	w, store := withholdOnePage(t, withheldFacts{})
	must(t, w.volume.Commit(nil))
	must(t, w.discard())
	if persisted := w.volume.(*memVolume).persisted; persisted != 1 || store.draft != nil {
		t.Errorf("%d commits are durable, and the draft exists: %v", persisted, store.draft != nil)
	}
}
