//go:build linux

package fusedev

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A batch of FORGET requests can fill the whole buffer that the kernel is offered. A long
// regular file stands in for the device here, since reading it does the same.
func TestTheLongestRequestLeavesRoomForAReply(t *testing.T) {
	message := make([]byte, 2*maxTransfer)
	path := filepath.Join(t.TempDir(), "device")
	view[fuse.InHeader](message).Opcode = opBatchForget
	if err := os.WriteFile(path, message, 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	device, err := file.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	r, err := (&Conn{device: device}).receive()
	if err != nil || len(r.in) <= maxTransfer || len(r.out) < outHeaderSize+4096 {
		t.Errorf("a request of %d bytes, and %d for its reply: %v", len(r.in), len(r.out), err)
	}
}
