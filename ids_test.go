package graft_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"graft"
)

func TestIDIsReadInEitherCase(t *testing.T) {
	id := graft.NewVolumeID()
	for _, text := range []string{id.String(), strings.ToLower(id.String())} {
		if got, err := graft.ParseVolumeID(text); err != nil || got != id {
			t.Errorf("ParseVolumeID(%q) = %v, %v", text, got, err)
		}
	}
}

func TestIDLayout(t *testing.T) {
	id := graft.VolumeID{0x80, 0x01, 0x8f, 0, 0, 0, 0x01, 0xff, 15: 1}
	want := time.UnixMilli(0x018f00000001)
	if got := id.Time(); !got.Equal(want) {
		t.Errorf("Time = %v, want %v", got, want)
	}
	before := time.Now().Truncate(time.Millisecond)
	if got := graft.NewCommitID().Time(); got.Before(before) || got.After(time.Now()) {
		t.Errorf("a new id has the time %v", got)
	}
}

func TestIDOfAnotherTypeIsRefused(t *testing.T) {
	good := graft.NewVolumeID().String()
	for _, text := range []string{"", good[1:], good + "0", good[:25] + "U", graft.NewCommitID().String()} {
		if _, err := graft.ParseVolumeID(text); !errors.Is(err, graft.ErrInvalid) {
			t.Errorf("ParseVolumeID(%q): %v", text, err)
		}
	}
	var id graft.VolumeID
	commit := graft.NewCommitID()
	if err := id.UnmarshalBinary(commit[:]); !errors.Is(err, graft.ErrInvalid) {
		t.Errorf("UnmarshalBinary of a commit id: %v", err)
	}
}

func FuzzParseID(f *testing.F) {
	f.Add(graft.NewVolumeID().String())
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := graft.ParseVolumeID(text); err == nil && !strings.EqualFold(id.String(), text) {
			t.Errorf("%q was read as %v", text, id)
		}
	})
}
