//go:build linux

package fusefs

import (
	"bytes"
	"io"
	"slices"
)

// magicSpan is how much of a file's start tells whether it is a database.
const magicSpan = 32

type magic struct {
	offset int
	bytes  string
}

// Numbers are as little-endian machines write them.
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

func isDatabase(f io.ReaderAt) bool {
	var start [magicSpan]byte
	_, _ = f.ReadAt(start[:], 0) // what cannot be read matches nothing
	return slices.ContainsFunc(databaseMagics, func(m magic) bool { return bytes.HasPrefix(start[m.offset:], []byte(m.bytes)) })
}
