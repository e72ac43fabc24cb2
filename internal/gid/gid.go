// Package gid makes, writes and reads globally unique ids:
//
//	+------+-------------------------+----------------+
//	| type | Unix milliseconds (48b) | random (72b)   |
//	+------+-------------------------+----------------+
//	0      1                         7               16
//
// An id's text form is that of a ULID, so ids of one type sort by time.
package gid

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/oklog/ulid/v2"
)

// An ID is an id of any type.
type ID = [16]byte

// The first byte of an id says what the id names.
const (
	Volume  = 0x80
	Segment = 0xa0
	Client  = 0xc0
	Commit  = 0xe0
)

// A Type creates and parses the ids of one type.
type Type struct {
	// First is the first byte of every id of this type.
	First byte
	// Name is the type's name in error messages.
	Name string
	// Invalid is wrapped by the error for input that is not an id of this type. It is a
	// field because package graft, which defines that error, imports this package.
	Invalid error
}

// New returns an id that has never been used.
func (t Type) New() ID {
	var id ID
	binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixMilli())<<8)
	id[0] = t.First
	_, _ = rand.Read(id[7:]) // never fails
	return id
}

// Parse reads an id's text form, in upper or lower case.
func (t Type) Parse(text string) (ID, error) {
	id, err := ulid.ParseStrict(text)
	if err != nil {
		return ID{}, fmt.Errorf("%w: %q is not a %s id, which has 26 letters and digits", t.Invalid, text, t.Name)
	}
	if id[0] != t.First {
		return ID{}, fmt.Errorf("%w: %q is not a %s id", t.Invalid, text, t.Name)
	}
	return id, nil
}

// FromText is like Parse, but reads empty text as the zero id.
func (t Type) FromText(id *ID, text []byte) (err error) {
	if len(text) == 0 {
		*id = ID{}
		return nil
	}
	*id, err = t.Parse(string(text))
	return err
}

// FromBinary reads an id's 16 bytes. Empty input is the zero id.
func (t Type) FromBinary(id *ID, b []byte) error {
	switch {
	case len(b) == 0:
		*id = ID{}
	case len(b) == len(id) && (b[0] == t.First || ID(b) == ID{}):
		*id = ID(b)
	default:
		return fmt.Errorf("%w: %d bytes that are not a %s id", t.Invalid, len(b), t.Name)
	}
	return nil
}

// String returns the id's 26 characters, or "" for the zero id.
func String(id ID) string {
	if id == (ID{}) {
		return ""
	}
	return ulid.ULID(id).String()
}

// Time returns when the id was created, by the clock of the creating machine.
func Time(id ID) time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[:]) << 8 >> 16))
}
