//go:build linux

package fusedev

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// notify sends a notification whose body is one of go-fuse's Notify types. It fails only
// if the kernel has forgotten the inode, or the mount is gone.
func notify[Body any](c *Conn, code int32, body Body, tail string) error {
	message, _ := binary.Append(make([]byte, outHeaderSize, 128), binary.NativeEndian, body) // its size is fixed
	message = append(message, tail...)
	*view[fuse.OutHeader](message) = fuse.OutHeader{Length: uint32(len(message)), Status: -code}
	return c.send(message)
}

func (c *Conn) beforeBlockingNotify() {
	if c.beforeWait != nil {
		c.beforeWait()
	}
}

// DropAttributes invalidates the kernel's cached attributes of an inode.
func (c *Conn) DropAttributes(inode uint64) {
	_ = notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: inode, Off: -1}, "")
}

// DropPages invalidates a range of a file in the kernel's page cache, and the file's
// attributes. A length of zero means the rest of the file. DropPages blocks until the
// reads and writes of that range have finished.
func (c *Conn) DropPages(inode uint64, offset, length int64) {
	c.beforeBlockingNotify()
	_ = notify(c, fuse.NOTIFY_INVAL_INODE, fuse.NotifyInvalInodeOut{Ino: inode, Off: offset, Length: length}, "")
}

// DropName invalidates the kernel's cached lookup of a name. It blocks until the changes
// of the directory that are in progress have finished.
func (c *Conn) DropName(dir uint64, name string) {
	c.beforeBlockingNotify()
	_ = notify(c, fuse.NOTIFY_INVAL_ENTRY, fuse.NotifyInvalEntryOut{Parent: dir, NameLen: uint32(len(name))}, name+"\x00")
}

// Cached returns up to size bytes from the start of a file, as far as they are in the
// kernel's page cache. It does not lock any page.
func (c *Conn) Cached(inode uint64, size uint32) []byte {
	defer c.readers.awaitMessage()()
	id, answer := c.retrievals.add()
	if notify(c, fuse.NOTIFY_RETRIEVE_CACHE, fuse.NotifyRetrieveOut{NotifyUnique: id, Nodeid: inode, Size: size}, "") != nil {
		c.retrievals.deliver(id, nil)
	}
	return <-answer
}

// retrievals are the calls of Cached that are waiting for the kernel's reply.
type retrievals struct {
	mu      sync.Mutex // guards the fields below
	waiting map[uint64]chan []byte
	lastID  uint64
	ended   bool
}

func (s *retrievals) add() (uint64, <-chan []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	answer := make(chan []byte, 1)
	s.lastID++
	if s.ended {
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
	s.waiting = nil
	s.ended = true
}
