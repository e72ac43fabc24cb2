// Package record frames the contents of a replica's log and cache files.
//
// A file is a sequence of records, of which the first is a header. Numbers are
// little-endian.
//
//	+---------+------+-------+----------+---------+
//	| CRC-32C | kind | 0 0 0 | argument | payload |
//	+---------+------+-------+----------+---------+
//	0         4      5       8          12
//
// For a page the argument is its index and the payload its 4096 bytes; for
// other kinds the argument is the payload's length. The checksum covers all
// that follows it. It starts from a value made of the volume's salt, the file
// and the offset. No position is ever written twice, so a record that is stale,
// misplaced or another volume's fails the check.
package record

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"

	"graft"
	"graft/internal/pageset"
)

const (
	// Overhead is the size of a record without its payload.
	Overhead = 12
	// PageSize is the size of a page's record.
	PageSize = Overhead + graft.PageSize
	// HeaderSize is the size of a file's first record.
	HeaderSize = Overhead + len(magic) + 8

	magic   = "GRAFTLOG"
	version = 1
	sealLen = 8
)

// A Kind says what a record holds.
type Kind uint8

// The kinds of record. Each has its own bit, so one flipped bit cannot turn one
// kind into another. Skip relies on that.
const (
	// Header holds the magic, the version, and the offset at which the previous
	// file of the log ends.
	Header Kind = 1 << iota
	// Page is one version of a page.
	Page
	// Change is a localpb.Change.
	Change
	// Seal holds a position up to which the log has been synced.
	Seal
)

// A FileID numbers one of a volume's files.
type FileID uint32

// A Position is an offset in one of a volume's files.
type Position struct {
	File   FileID
	Offset uint32
}

// Before reports whether p comes earlier in the log than q.
func (p Position) Before(q Position) bool {
	return p.File < q.File || p.File == q.File && p.Offset < q.Offset
}

// Plus returns the position n bytes further on.
func (p Position) Plus(n int) Position { return Position{p.File, p.Offset + uint32(n)} }

// A Salt is a volume's random contribution to its checksums.
type Salt uint32

// A Record is a record that has passed its check.
type Record struct {
	Kind    Kind
	Page    pageset.Index
	Payload []byte
}

// Size returns how many bytes the record takes.
func (r Record) Size() int { return Overhead + len(r.Payload) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (s Salt) checksum(at Position, b []byte) uint32 {
	return crc32.Update(uint32(s)^uint32(at.File)*0x9e3779b1^at.Offset, castagnoli, b)
}

// Append adds to buf a record that is to be stored at the position.
func (s Salt) Append(buf []byte, at Position, r Record) []byte {
	argument := uint32(len(r.Payload))
	if r.Kind == Page {
		argument = uint32(r.Page)
	}
	start := len(buf)
	buf = append(buf, 0, 0, 0, 0, byte(r.Kind), 0, 0, 0)
	buf = binary.LittleEndian.AppendUint32(buf, argument)
	buf = append(buf, r.Payload...)
	binary.LittleEndian.PutUint32(buf[start:], s.checksum(at, buf[start+4:]))
	return buf
}

// Parse returns the record at the start of b, which was read from the
// position. It returns false if the record fails its check. The payload shares b's memory.
func (s Salt) Parse(b []byte, at Position) (Record, bool) {
	if len(b) < Overhead || b[4] == 0 {
		return Record{}, false
	}
	r := Record{Kind: Kind(b[4])}
	length := uint64(binary.LittleEndian.Uint32(b[8:]))
	if r.Kind == Page {
		r.Page = pageset.Index(length)
		length = graft.PageSize
	}
	if length > uint64(len(b)-Overhead) {
		return Record{}, false
	}
	b = b[:Overhead+length]
	r.Payload = b[Overhead:]
	return r, binary.LittleEndian.Uint32(b) == s.checksum(at, b[4:])
}

// Skip returns the size of the damaged record at the start of b, if replay can
// do without it and a valid record follows it. Replay can do without a seal, and
// without a page, which is checked again when it is read.
func (s Salt) Skip(b []byte, at Position) (int, bool) {
	if len(b) < Overhead {
		return 0, false
	}
	var size int
	switch Kind(b[4]) {
	case Page:
		size = PageSize
	case Seal:
		size = Overhead + sealLen
	}
	if size == 0 || size > len(b) {
		return 0, false
	}
	_, ok := s.Parse(b[size:], at.Plus(size))
	return size, ok
}

// NewHeader returns the first record of a file.
func NewHeader(previousEnd uint32) Record {
	payload := binary.LittleEndian.AppendUint32([]byte(magic), version)
	return Record{Kind: Header, Payload: binary.LittleEndian.AppendUint32(payload, previousEnd)}
}

// PreviousEnd returns the argument of NewHeader. It returns false if r is not a
// header of this version.
func (r Record) PreviousEnd() (uint32, bool) {
	if r.Kind != Header || r.Size() != HeaderSize {
		return 0, false
	}
	end := binary.LittleEndian.Uint32(r.Payload[len(r.Payload)-4:])
	return end, bytes.Equal(r.Payload, NewHeader(end).Payload)
}

// NewSeal returns the record that says that the log is synced up to durable.
func NewSeal(durable Position) Record {
	payload := binary.LittleEndian.AppendUint32(make([]byte, 0, sealLen), uint32(durable.File))
	return Record{Kind: Seal, Payload: binary.LittleEndian.AppendUint32(payload, durable.Offset)}
}

// Seals yields the position in each seal of a file's content. It searches for
// the seals, so it finds them even if the records between them are damaged.
func (s Salt) Seals(file FileID, content []byte) iter.Seq[Position] {
	mark := []byte{byte(Seal), 0, 0, 0, sealLen, 0, 0, 0}
	return func(yield func(Position) bool) {
		for start := 0; start+4 <= len(content); start++ {
			skip := bytes.Index(content[start+4:], mark)
			if skip < 0 {
				return
			}
			start += skip
			r, ok := s.Parse(content[start:], Position{file, uint32(start)})
			if ok && !yield(Position{FileID(binary.LittleEndian.Uint32(r.Payload)), binary.LittleEndian.Uint32(r.Payload[4:])}) {
				return
			}
		}
	}
}
