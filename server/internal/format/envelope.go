// Package format reads and writes the objects of a store. It does no I/O.
// docs/remote-format.md describes the same bytes for other implementations.
package format

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"google.golang.org/protobuf/proto"

	"graft"
	"graft/server/internal/format/pb"
)

// All metadata has one envelope:
//
//	+--------+---------+------+---------+----+-------------+--------+
//	| "GRFT" | version | kind | 2 zeros | id | pb.Envelope | CRC32C |
//	+--------+---------+------+---------+----+-------------+--------+
//	0        4         5      6         8    24            -4
//
// The checksum covers the object's key and then all bytes before it, so an
// object under another's key is damaged. Every version keeps the magic, the
// version and the checksum where they are: that is how a reader tells a newer object
// from a damaged one. The id has a fixed place, so that a ranged read can fetch it.
const (
	magic        = "GRFT"
	version      = 1
	preambleSize = 8
	checksumSize = 4

	// IDOffset is where an object's 16-byte id starts.
	IDOffset   = preambleSize
	headerSize = IDOffset + 16
)

type objectKind byte

const (
	kindStore     objectKind = 'S'
	kindName      objectKind = 'N'
	kindVolume    objectKind = 'V'
	kindCommit    objectKind = 'C'
	kindFloor     objectKind = 'F'
	kindRoot      objectKind = 'R'
	kindPart      objectKind = 'P'
	kindSegment   objectKind = 'G'
	kindDirectory objectKind = 'D'
	kindMark      objectKind = 'M'
	kindReceipt   objectKind = 'T'
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Features is the result of checking the features that an object's envelope requires.
type Features struct {
	// Unwritable, if not nil, means that the object needs a write feature that this
	// release lacks. The release may read the object, but must not write anything based
	// on it, or collect garbage in its store.
	Unwritable error
}

type header struct {
	Features
	id [16]byte
}

func preamble(kind objectKind) []byte {
	return append([]byte(magic), version, byte(kind), 0, 0)
}

func checksum(key string, b []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(key), castagnoli), castagnoli, b)
}

// seal returns an object with the given body in an envelope.
func seal(key string, kind objectKind, id [16]byte, body proto.Message) []byte {
	b := append(preamble(kind), id[:]...)
	b = append(b, marshal(&pb.Envelope{Body: marshal(body)})...)
	return binary.BigEndian.AppendUint32(b, checksum(key, b))
}

func marshal(m proto.Message) []byte {
	b, err := proto.Marshal(m)
	if err != nil {
		panic(err) // only a string that is not UTF-8 fails, and names are ASCII
	}
	return b
}

// open checks an envelope, and fills body unless that is nil.
func open(key string, kind objectKind, b []byte, body proto.Message) (header, error) {
	end := len(b) - checksumSize
	switch {
	case end < headerSize:
		return header{}, Damaged(key, "it is cut short")
	case string(b[:len(magic)]) != magic:
		return header{}, Damaged(key, "it is no object of Graft's")
	case binary.BigEndian.Uint32(b[end:]) != checksum(key, b[:end]):
		return header{}, Damaged(key, "its checksum is wrong")
	case b[len(magic)] != version:
		return header{}, needsNewer(key, fmt.Sprintf("has format version %d", b[len(magic)]))
	case !bytes.HasPrefix(b, preamble(kind)):
		return header{}, Damaged(key, "it is another kind of object")
	}
	var envelope pb.Envelope
	if err := proto.Unmarshal(b[headerSize:end], &envelope); err != nil {
		return header{}, Damaged(key, err.Error())
	}
	// Version 1 has no feature yet, so every one is unknown.
	if features := envelope.GetReadFeatures(); len(features) > 0 {
		return header{}, needsNewer(key, fmt.Sprintf("cannot be read without the feature %.64q", features[0]))
	}
	h := header{id: [16]byte(b[IDOffset:headerSize])}
	if features := envelope.GetWriteFeatures(); len(features) > 0 {
		h.Unwritable = needsNewer(key, fmt.Sprintf("allows no writing without the feature %.64q", features[0]))
	}
	if body != nil {
		if err := proto.Unmarshal(envelope.GetBody(), body); err != nil {
			return header{}, Damaged(key, err.Error())
		}
	}
	return h, nil
}

// Damaged returns the error for an object that fails a check.
func Damaged(key, why string) error {
	return fmt.Errorf("%w: %s: %s", graft.ErrDamaged, key, why)
}

func needsNewer(key, why string) error {
	return fmt.Errorf("%w: %s %s: upgrade graft", graft.ErrUnsupported, key, why)
}
