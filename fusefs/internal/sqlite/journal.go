package sqlite

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
)

const (
	journalMagic      = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
	journalHeaderSize = 28
)

// A Nonce is the random number in a rollback journal's header. It distinguishes one
// transaction's journal from the next.
type Nonce [4]byte

// ReadJournal reports whether a rollback journal has a valid header. The header is valid
// from just before a transaction first writes the database until the transaction ends.
func ReadJournal(r io.ReaderAt) (nonce Nonce, valid bool, err error) {
	var header [16]byte
	if ok, err := readFull(r, header[:], 0); !ok {
		return nonce, false, err
	}
	return Nonce(header[12:]), bytes.HasPrefix(header[:], []byte(journalMagic)), nil
}

// JournalBegun reports whether a transaction has written the journal's header, even if the
// magic number is still missing. The end of the transaction zeroes or removes the whole
// header.
func JournalBegun(r io.ReaderAt) (bool, error) {
	var header [journalHeaderSize]byte
	ok, err := readFull(r, header[:], 0)
	return ok && header != [journalHeaderSize]byte{}, err
}

// JournaledHeader returns the copy of the database's header in a rollback journal. It
// reports false if the journal has no record of the first page.
func JournaledHeader(r io.ReaderAt) (Header, bool, error) {
	var sectorSize, pageSize int64
	for at := int64(0); ; at = (at + sectorSize - 1) / sectorSize * sectorSize {
		var segment [journalHeaderSize]byte
		if ok, err := readFull(r, segment[:], at); !ok || !bytes.HasPrefix(segment[:], []byte(journalMagic)) {
			return Header{}, false, err
		}
		if at == 0 {
			sectorSize = int64(binary.BigEndian.Uint32(segment[20:]))
			pageSize = int64(binary.BigEndian.Uint32(segment[24:]))
		}
		if sectorSize < int64(len(segment)) || !ValidPageSize(pageSize) {
			return Header{}, false, nil
		}
		at += sectorSize
		// A record is a page's number, its content and a checksum.
		for range binary.BigEndian.Uint32(segment[8:]) {
			var record [4 + HeaderSize]byte
			if ok, err := readFull(r, record[:], at); !ok {
				return Header{}, false, err
			}
			if binary.BigEndian.Uint32(record[:]) == 1 {
				h, ok := ParseHeader(record[4:])
				return h, ok, nil
			}
			at += 4 + pageSize + 4
		}
	}
}

// MainDatabase returns the path of the database that a super-journal is named after.
func MainDatabase(superJournal string) (string, bool) {
	end := strings.LastIndex(superJournal, "-mj")
	return superJournal[:max(end, 0)], end > 0
}

// SuperJournal returns the super-journal's path from the end of a rollback journal. Only a
// transaction across several databases records one; otherwise the result is "".
func SuperJournal(r io.ReaderAt, size int64) (string, error) {
	const maxPathLength = 4096
	var trailer [16]byte
	if size < int64(len(trailer)) {
		return "", nil
	}
	size -= int64(len(trailer))
	if ok, err := readFull(r, trailer[:], size); !ok || string(trailer[8:]) != journalMagic {
		return "", err
	}
	length := int64(binary.BigEndian.Uint32(trailer[:]))
	if length > min(size, maxPathLength) {
		return "", nil
	}
	path := make([]byte, length)
	if ok, err := readFull(r, path, size-length); !ok {
		return "", err
	}
	// SQLite sums C chars, which are signed on some machines.
	var signed, unsigned uint32
	for _, c := range path {
		signed += uint32(int8(c))
		unsigned += uint32(c)
	}
	if sum := binary.BigEndian.Uint32(trailer[4:]); sum != signed && sum != unsigned {
		return "", nil
	}
	return string(path), nil
}

// readFull reports whether the file reaches far enough to fill p.
func readFull(r io.ReaderAt, p []byte, offset int64) (bool, error) {
	n, err := r.ReadAt(p, offset)
	if n == len(p) || errors.Is(err, io.EOF) {
		return n == len(p), nil
	}
	return false, err
}
