package gid

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

var (
	errInvalid  = errors.New("invalid")
	segmentType = Type{First: Segment, Name: "segment", Invalid: errInvalid}
	clientType  = Type{First: Client, Name: "client", Invalid: errInvalid}
)

func TestIDsAreUniqueAndSortByTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := segmentType.New()
		if segmentType.New() == first {
			t.Error("two ids of the same millisecond are equal")
		}
		for range 300 {
			earlier := segmentType.New()
			time.Sleep(time.Millisecond)
			later := segmentType.New()
			if String(earlier) >= String(later) || !Time(later).Equal(time.Now()) {
				t.Fatalf("%s was followed by %s, whose time is %v", String(earlier), String(later), Time(later))
			}
		}
	})
}

func TestIDsRoundTrip(t *testing.T) {
	for _, id := range []ID{segmentType.New(), {}} {
		fromText := segmentType.New()
		fromBinary := segmentType.New()
		err := errors.Join(segmentType.FromText(&fromText, []byte(String(id))), segmentType.FromBinary(&fromBinary, id[:]))
		if err != nil || fromText != id || fromBinary != id {
			t.Errorf("%x came back as %x and %x, with the error %v", id, fromText, fromBinary, err)
		}
	}
	id := segmentType.New()
	if err := segmentType.FromBinary(&id, nil); err != nil || id != (ID{}) {
		t.Errorf("empty input gave %x, %v", id, err)
	}
}

func TestTheWrongTypeOrLengthIsInvalid(t *testing.T) {
	segment := segmentType.New()
	client := clientType.New()
	var id ID
	for name, err := range map[string]error{
		"text of another type":  segmentType.FromText(&id, []byte(String(client))),
		"short text":            segmentType.FromText(&id, []byte(String(segment)[:25])),
		"bytes of another type": segmentType.FromBinary(&id, client[:]),
		"too few bytes":         segmentType.FromBinary(&id, segment[:15]),
		"too many bytes":        segmentType.FromBinary(&id, append(segment[:], 0)),
	} {
		if !errors.Is(err, errInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
