//go:build !linux

package transport

import "net"

// unacknowledged returns zero, because only Linux reports the real number. Bytes
// therefore count as delivered once the kernel has accepted them.
func unacknowledged(net.Conn) int64 { return 0 }
