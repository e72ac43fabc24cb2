//go:build !linux

package transport

import "net"

// unacknowledged is not known here, so bytes count once the kernel has them.
func unacknowledged(net.Conn) int64 { return 0 }
