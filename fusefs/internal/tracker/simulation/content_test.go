package simulation

import (
	"io"
	"slices"
)

// A content is the bytes of a file, in memory.
type content struct{ data []byte }

func contentOf(data []byte) *content { return &content{slices.Clone(data)} }

func (c *content) Length() int64 { return int64(len(c.data)) }

func (c *content) ReadAt(p []byte, offset int64) (int, error) {
	n := copy(p, c.data[min(offset, c.Length()):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (c *content) WriteAt(p []byte, offset int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.resize(max(c.Length(), offset+int64(len(p))))
	return copy(c.data[offset:], p), nil
}

func (c *content) Truncate(length int64) error {
	c.resize(length)
	return nil
}

func (c *content) resize(length int64) {
	if length <= c.Length() {
		c.data = c.data[:length]
		return
	}
	c.data = append(c.data, make([]byte, length-c.Length())...)
}
