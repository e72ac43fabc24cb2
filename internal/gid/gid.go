// Package gid makes, writes and reads globally unique ids:
//
//	+------+-------------------------+----------------+
//	| type | Unix milliseconds (48b) | random (72b)   |
//	+------+-------------------------+----------------+
//	0      1                         7               16
//
// An id is written as a ULID is, so those of one type sort by time.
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

// The first bytes of ids.
const (
	Volume  = 0x80
	Segment = 0xa0
	Client  = 0xc0
	Commit  = 0xe0
)

// A Type is the ids that start with one byte.
type Type struct {
	First byte
	Name  string
	// Invalid is the kind of the errors for what is no such id.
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

// Parse reads what String wrote, in either case.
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

// FromText is Parse, but no text is the zero id.
func (t Type) FromText(id *ID, text []byte) (err error) {
	if len(text) == 0 {
		*id = ID{}
		return nil
	}
	*id, err = t.Parse(string(text))
	return err
}

// FromBinary reads an id's 16 bytes. No bytes are the zero id.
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

// String returns the id's 26 characters, or none for the zero id.
func String(id ID) string {
	if id == (ID{}) {
		return ""
	}
	return ulid.ULID(id).String()
}

// Time returns when the id was made, by its maker's clock.
func Time(id ID) time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[:]) << 8 >> 16))
}
