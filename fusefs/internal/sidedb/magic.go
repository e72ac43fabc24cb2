//go:build linux

package sidedb

import (
	"bytes"
	"io"
	"slices"
)

// HeaderSize is how many bytes at the start of a file tell whether it is a database.
const HeaderSize = 32

type magic struct {
	offset int
	bytes  string
}

// databaseMagics has the magic numbers in little-endian byte order.
var databaseMagics = []magic{
	{0, "SQLite format 3\x00"},
	{8, "DUCK"},
	{16, "\xed\xda\x0c\xed"},  // bbolt
	{16, "\xde\xc0\xef\xbe"},  // LMDB
	{12, "\x62\x31\x05\x00"},  // Berkeley DB, as a B-tree
	{12, "\x61\x15\x06\x00"},  // Berkeley DB, as a hash table
	{0, "redb\x1a\n\xa9\r\n"}, // redb
	{0, "H:2,"},               // H2
}

// IsDatabase reports whether the file starts like a database of a known kind.
func IsDatabase(f io.ReaderAt) bool {
	var start [HeaderSize]byte
	_, _ = f.ReadAt(start[:], 0) // bytes that cannot be read stay zero, and match nothing
	return slices.ContainsFunc(databaseMagics, func(m magic) bool { return bytes.HasPrefix(start[m.offset:], []byte(m.bytes)) })
}
