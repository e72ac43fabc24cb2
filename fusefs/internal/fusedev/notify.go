//go:build linux

package fusedev

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// notify sends a notice, whose body is one of go-fuse's types. It fails only
// where the kernel has forgotten the inode, or the mount is gone.
func notify[Body any](c *Conn, code int32, body Body, tail string) error {
	message, _ := binary.Append(make([]byte, outHeaderSize, 128), binary.NativeEndian, body) // its size is fixed
	message = append(message, tail...)
	*view[fuse.OutHeader](message) = fuse.OutHeader{Length: uint32(len(message)), Status: -code}
	return c.send(message)
}

func (c *Conn) announceWait() {
	if c.beforeWait != nil {
		c.beforeWait()
	}
}

// DropAttributes has the kernel ask for an inode's attributes again.
func (c *Conn) DropAttributes(inode uint64) {
	_ = notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: inode, Off: -1}, "")
}

// DropPages has the kernel forget a range of a file, and its attributes. A
// length of zero reaches the end. It waits for reads and writes of that range.
func (c *Conn) DropPages(inode uint64, offset, length int64) {
	c.announceWait()
	_ = notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: inode, Off: offset, Length: length}, "")
}

// DropName has the kernel look a name up again. It waits for changes of the directory.
func (c *Conn) DropName(dir uint64, name string) {
	c.announceWait()
	_ = notify(c, fuse.NOTIFY_INVAL_ENTRY, fuse.NotifyInvalEntryOut{Parent: dir, NameLen: uint32(len(name))}, name+"\x00")
}

// Cached returns up to size bytes from the start of the kernel's copy of a
// file, as far as it has them. Asking locks no page.
func (c *Conn) Cached(inode uint64, size uint32) []byte {
	defer c.expect()()
	id, answer := c.retrievals.add()
	if notify(c, fuse.NOTIFY_RETRIEVE_CACHE, fuse.NotifyRetrieveOut{NotifyUnique: id, Nodeid: inode, Size: size}, "") != nil {
		c.retrievals.deliver(id, nil)
	}
	return <-answer
}

// retrievals are the calls of Cached that wait for the kernel.
type retrievals struct {
	mu      sync.Mutex // guards the rest
	waiting map[uint64]chan []byte
	lastID  uint64
	ended   bool
}

func (s *retrievals) add() (uint64, <-chan []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	answer := make(chan []byte, 1)
	if s.lastID++; s.ended {
		close(answer)
		return s.lastID, answer
	}
	if s.waiting == nil {
		s.waiting = map[uint64]chan []byte{}
	}
	s.waiting[s.lastID] = answer
	return s.lastID, answer
}

func (s *retrievals) deliver(id uint64, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if answer, ok := s.waiting[id]; ok {
		answer <- slices.Clone(data)
		delete(s.waiting, id)
	}
}

func (s *retrievals) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, answer := range s.waiting {
		close(answer)
	}
	s.waiting, s.ended = nil, true
}
