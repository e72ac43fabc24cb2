package wire

import (
	"bytes"
	"errors"
	"reflect"
	"testing"
	"time"

	"graft"
	"graft/remote"
)

func TestValuesRoundTrip(t *testing.T) {
	same := func(got, want any) {
		t.Helper()
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	var d Decoder
	volume := remote.Volume{ID: graft.NewVolumeID(), Name: "v", Parent: graft.NewVolumeID(), Owner: graft.NewVolumeID()}
	same(d.Volume(FromVolume(volume)), volume)

	commit := remote.Commit{
		Snapshot: graft.Snapshot{Volume: volume.ID, LSN: 3, Commit: graft.NewCommitID(), Length: graft.MaxLength},
		Kind:     remote.KindDelete + 1, // as a later release might send
		Client:   remote.NewClientID(), Time: time.Unix(1e9, 5), ChangedPages: 9,
	}
	same(d.Commit(FromCommit(commit)), commit)

	for _, point := range []graft.Point{{}, {LSN: 2}, {Time: time.Unix(0, 0)}} {
		gotVolume, gotPoint := d.Point(FromPoint(volume.ID, point))
		same(gotVolume, volume.ID)
		same(gotPoint, point)
	}

	segments := []remote.Segment{{ID: remote.NewSegmentID(), Receipt: []byte("one")}, {ID: remote.NewSegmentID(), Receipt: []byte("second")}}
	same(d.Segments(FromSegments(segments)), segments)

	pages := []remote.Page{{Index: 1, Data: bytes.Repeat([]byte{1}, graft.PageSize)}, {Index: 8, Data: bytes.Repeat([]byte{8}, graft.PageSize)}}
	var message Pages
	for _, page := range pages {
		message.Add(page)
	}
	same(d.Pages(&message), pages)
	same(d.Err(graft.ErrInvalid), nil)
}

func TestMalformedMessagesAreReported(t *testing.T) {
	segment := remote.NewSegmentID()
	for name, decode := range map[string]func(*Decoder){
		"no volume":          func(d *Decoder) { d.Volume(nil) },
		"no snapshot":        func(d *Decoder) { d.Snapshot(nil) },
		"negative length":    func(d *Decoder) { d.Snapshot(&Snapshot{Length: -1}) },
		"excessive length":   func(d *Decoder) { d.Snapshot(&Snapshot{Length: graft.MaxLength + 1}) },
		"id of another type": func(d *Decoder) { d.VolumeID(segment[:]) },
		"kind out of range":  func(d *Decoder) { d.CommitKind(256) },
		"bad set of pages":   func(d *Decoder) { d.PageSet([]byte("garbage")) },
		"short page":         func(d *Decoder) { d.Pages(&Pages{Indexes: []uint32{0}, Data: []byte{1}}) },
		"too few ids":        func(d *Decoder) { d.Segments(&Segments{Sizes: []uint32{0}}) },
		"too few frames":     func(d *Decoder) { d.Segments(&Segments{Ids: segment[:], Sizes: []uint32{2}, Frames: []byte{1}}) },
		"too many frames":    func(d *Decoder) { d.Segments(&Segments{Ids: segment[:], Sizes: []uint32{0}, Frames: []byte{1}}) },
	} {
		var d Decoder
		decode(&d)
		// A valid field that follows must not clear the error.
		d.VolumeID(nil)
		if err := d.Err(graft.ErrInvalid); !errors.Is(err, graft.ErrInvalid) || errors.Is(err, graft.ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
