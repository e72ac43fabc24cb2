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
	// maxTransfer is the most data of one request, and the kernel's usual limit.
	maxTransfer = 1 << 20
	// maxRequest is what the kernel is offered, and it may fill all of that.
	maxRequest = maxTransfer + 4<<10
	// margin holds a request and a reply, all but their data. The longest is a
	// symbolic link's target.
	margin = 12 << 10

	outHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))
)

// view gives a message's type to its first bytes.
func view[T any](b []byte) *T { return (*T)(unsafe.Pointer(&b[0])) }

// buffers has a pool for each size of data: 4 KiB, and each doubling of that.
// Mounts share them, so an idle one holds no memory, and a request that waits
// for the network holds only what it needs.
var buffers [9]sync.Pool

func sizeClass(data int) int { return min(bits.Len(uint(max(data, 1)-1)>>12), len(buffers)-1) }

// A request is a message from the kernel, and the room for its reply.
type request struct {
	in, out []byte
	buffer  *[]byte
	class   int
}

func newRequest(class int) request {
	buffer, ok := buffers[class].Get().(*[]byte)
	if !ok {
		buffer = new(make([]byte, 4096<<class+margin))
	}
	return request{buffer: buffer, class: class}
}

func (r request) free() { buffers[r.class].Put(r.buffer) }

func (r request) header() *fuse.InHeader { return view[fuse.InHeader](r.in) }

// mayWait reports whether answering can take long, or need another request.
func (r request) mayWait() bool {
	switch r.header().Opcode {
	case opLookup, opForget, opBatchForget, opGetAttr, opStatFs, opFlush, opInterrupt, opNotifyReply:
		return false
	}
	return true
}

// filled says how long the message is. A reply's data starts on a cache line.
func (r request) filled(n int) request {
	const line = 64
	r.in, r.out = (*r.buffer)[:n], (*r.buffer)[(n+outHeaderSize+line-1)/line*line-outHeaderSize:]
	return r
}

// data returns a bound on the data of the request and of its reply.
func (r request) data() int {
	switch r.header().Opcode {
	case opRead, opReadDir:
		return int(view[fuse.ReadIn](r.in).Size)
	case opGetXAttr, opListXAttr, opIoctl:
		return maxTransfer
	}
	return len(r.in)
}

// receive takes a request from the device, or fails with EAGAIN. The kernel
// insists on a buffer that could hold the largest.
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
	if r = r.filled(n); n > 64<<10 || sizeClass(r.data()) == r.class {
		return r, nil
	}
	defer r.free()
	small := newRequest(sizeClass(r.data()))
	return small.filled(copy(*small.buffer, r.in)), nil
}
