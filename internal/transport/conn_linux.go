package transport

import (
	"net"

	"golang.org/x/sys/unix"
)

// unacknowledged returns how many bytes are in the kernel's send buffer, not yet
// acknowledged by the peer. It returns zero if the kernel does not report that.
func unacknowledged(c net.Conn) int64 {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return 0
	}
	var held uint32
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { held, _ = unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ) })
	}
	return int64(held)
}
