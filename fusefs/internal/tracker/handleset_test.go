package tracker

import (
	"errors"
	"testing"
)

func TestFencedHandlesNoLongerCountAsWriters(t *testing.T) {
	s := newHandleSet()
	s.newHandle(Database, ReadOnly)
	s.newHandle(Journal, ReadWrite)
	if s.hasWriter() {
		t.Error("a reader or a side file counts as a writer of the database")
	}
	old := s.newHandle(Database, WriteOnly)
	if !s.hasWriter() {
		t.Error("the writer is missing")
	}
	s.fenceAll()
	if err := old.checkNotFenced(); !errors.Is(err, ErrStale) || s.hasWriter() {
		t.Errorf("a write of the replaced file gets %v, and there is a writer: %v", err, s.hasWriter())
	}
	if current := s.release(old); current {
		t.Error("the handle still belongs to the volume's file")
	}
}
