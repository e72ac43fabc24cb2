package tracker

import (
	"encoding/binary"
	"slices"

	"graft"
	"graft/fusefs/internal/sqlite"
)

// firstPage returns the first page of a database that has an empty schema.
func firstPage(counter, pageCount uint32) []byte {
	page := make([]byte, graft.PageSize)
	copy(page, "SQLite format 3\x00\x10\x00\x01\x01")
	binary.BigEndian.PutUint32(page[sqlite.CounterAt:], counter)
	binary.BigEndian.PutUint32(page[sqlite.CounterAt+4:], pageCount)
	binary.BigEndian.PutUint32(page[sqlite.ValidForAt:], counter)
	page[sqlite.HeaderSize] = 13 // a leaf page of a table
	return page
}

// database returns a first page, followed by a page for each letter.
func database(counter uint32, letters string) []byte {
	return append(firstPage(counter, uint32(len(letters)+1)), pages(letters)...)
}

// journalHeader returns the start of a valid rollback journal.
func journalHeader(nonce byte) []byte {
	return append([]byte("\xd9\xd5\x05\xf9\x20\xa1\x63\xd7\x00\x00\x00\x00"), nonce, 0, 0, 0)
}

// A walWriter writes a WAL with big-endian checksums.
type walWriter struct {
	file memFile
	end  sqlite.Cursor
}

func newWALWriter() *walWriter {
	w := &walWriter{end: sqlite.Cursor{Salt: sqlite.Salt{1, 2, 3}}}
	header := append(bigEndian(0x377f0683, 3007000, graft.PageSize, 0), w.end.Salt[:]...)
	w.addToChecksum(header)
	w.file.data = slices.Concat(header, bigEndian(w.end.Checksum[:]...))
	return w
}

// commit appends a transaction of one frame. Its page is counted from zero.
func (w *walWriter) commit(page uint32, data []byte, pageCount uint32) {
	frame := bigEndian(page+1, pageCount)
	w.addToChecksum(frame)
	w.addToChecksum(data)
	frame = append(frame, w.end.Salt[:]...)
	frame = append(frame, bigEndian(w.end.Checksum[:]...)...)
	w.file.data = append(append(w.file.data, frame...), data...)
	w.end.Frames++
}

func (w *walWriter) addToChecksum(b []byte) {
	sum := &w.end.Checksum
	for ; len(b) > 0; b = b[8:] {
		sum[0] += binary.BigEndian.Uint32(b) + sum[1]
		sum[1] += binary.BigEndian.Uint32(b[4:]) + sum[0]
	}
}

func bigEndian(numbers ...uint32) (b []byte) {
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint32(b, n)
	}
	return b
}
