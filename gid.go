package graft

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/oklog/ulid/v2"
)

// A gid is a globally unique id:
//
//	+------+-------------------------+----------------+
//	| type | Unix milliseconds (48b) | random (72b)   |
//	+------+-------------------------+----------------+
//	0      1                         7               16
//
// It is written as a ULID is, so the ids of one type sort by time.
type gid = [16]byte

type gidType byte

const (
	volumeType  gidType = 0x80
	segmentType gidType = 0xa0
	clientType  gidType = 0xc0
	commitType  gidType = 0xe0
)

func (t gidType) String() string {
	switch t {
	case volumeType:
		return "volume"
	case segmentType:
		return "segment"
	case clientType:
		return "client"
	case commitType:
		return "commit"
	}
	return "unknown"
}

func (t gidType) new() gid {
	var id gid
	binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixMilli())<<8)
	id[0] = byte(t)
	_, _ = rand.Read(id[7:]) // never fails
	return id
}

func (t gidType) parse(text string) (gid, error) {
	id, err := ulid.ParseStrict(text)
	if err != nil {
		return gid{}, fmt.Errorf("%w: %q is not a %s id, which has 26 letters and digits", ErrInvalid, text, t)
	}
	if gidType(id[0]) != t {
		return gid{}, fmt.Errorf("%w: %q is not a %s id", ErrInvalid, text, t)
	}
	return id, nil
}

func (t gidType) unmarshalText(id *gid, text []byte) (err error) {
	if len(text) == 0 {
		*id = gid{}
		return nil
	}
	*id, err = t.parse(string(text))
	return err
}

func (t gidType) unmarshalBinary(id *gid, b []byte) error {
	switch {
	case len(b) == 0:
		*id = gid{}
	case len(b) == len(id) && (gidType(b[0]) == t || gid(b) == gid{}):
		*id = gid(b)
	default:
		return fmt.Errorf("%w: %d bytes that are not a %s id", ErrInvalid, len(b), t)
	}
	return nil
}

func gidString(id gid) string {
	if id == (gid{}) {
		return ""
	}
	return ulid.ULID(id).String()
}

func gidTime(id gid) time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[:]) << 8 >> 16))
}
