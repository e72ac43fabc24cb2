//go:build linux

package fusedev

import (
	"math/bits"
	"sync"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// The opcodes that matter here. go-fuse does not export its own.
const (
	opLookup      = 1
	opForget      = 2
	opGetAttr     = 3
	opRead        = 15
	opStatFs      = 17
	opRelease     = 18
	opGetXAttr    = 22
	opListXAttr   = 23
	opFlush       = 25
	opInit        = 26
	opReadDir     = 28
	opInterrupt   = 36
	opIoctl       = 39
	opNotifyReply = 41
	opBatchForget = 42
)

const (
	// maxTransfer is the most data in one request or reply. It is the kernel's usual
	// limit.
	maxTransfer = 1 << 20
	// maxRequest is the size of the buffer that a read of the device offers. The kernel
	// may fill all of it.
	maxRequest = maxTransfer + 4<<10
	// headerRoom is the buffer space for a request and its reply, apart from file data.
	// The longest such content is the target of a symbolic link.
	headerRoom = 12 << 10

	outHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))
)

// view reinterprets the first bytes of a message as a T.
func view[T any](b []byte) *T { return (*T)(unsafe.Pointer(&b[0])) }

// buffers has a pool for each size class of data: 4 KiB, 8 KiB and so on up to 1 MiB. All
// mounts share the pools, so an idle mount holds no memory. A request that waits for the
// network holds only a buffer of the size that it needs.
var buffers [9]sync.Pool

func sizeClass(data int) int { return min(bits.Len(uint(max(data, 1)-1)>>12), len(buffers)-1) }

// A request is a message from the kernel, and the buffer space for its reply.
type request struct {
	in, out []byte
	buffer  *[]byte
	class   int
}

func newRequest(class int) request {
	buffer, ok := buffers[class].Get().(*[]byte)
	if !ok {
		buffer = new(make([]byte, 4096<<class+headerRoom))
	}
	return request{buffer: buffer, class: class}
}

func (r request) free() { buffers[r.class].Put(r.buffer) }

func (r request) header() *fuse.InHeader { return view[fuse.InHeader](r.in) }

// mayBlock reports whether answering the request can take long, or can depend on another
// request.
func (r request) mayBlock() bool {
	switch r.header().Opcode {
	case opLookup, opForget, opBatchForget, opGetAttr, opStatFs, opFlush, opInterrupt, opNotifyReply:
		return false
	}
	return true
}

// withLength splits the buffer into a message of n bytes and the space for the reply. It
// aligns the reply's data to a cache line.
func (r request) withLength(n int) request {
	const line = 64
	r.in = (*r.buffer)[:n]
	r.out = (*r.buffer)[(n+outHeaderSize+line-1)/line*line-outHeaderSize:]
	return r
}

// maxDataSize returns an upper bound for the data in the request and in its reply.
func (r request) maxDataSize() int {
	switch r.header().Opcode {
	case opRead, opReadDir:
		return int(view[fuse.ReadIn](r.in).Size)
	case opGetXAttr, opListXAttr, opIoctl:
		return maxTransfer
	}
	return len(r.in)
}

// receive reads a request from the device, or fails with EAGAIN. The kernel requires a
// buffer that could hold the largest request, so a small request is then copied to a
// smaller buffer.
func (c *Conn) receive() (request, error) {
	r := newRequest(sizeClass(maxTransfer))
	var n int
	err := c.control(func(fd int) (err error) {
		n, err = unix.Read(fd, (*r.buffer)[:maxRequest])
		return err
	})
	if err != nil {
		r.free()
		return request{}, err
	}
	r = r.withLength(n)
	if n > 64<<10 || sizeClass(r.maxDataSize()) == r.class {
		return r, nil
	}
	defer r.free()
	small := newRequest(sizeClass(r.maxDataSize()))
	return small.withLength(copy(*small.buffer, r.in)), nil
}
