package transport

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
	"time"
)

// A trackedConn is a connection that records which bytes have really crossed the
// network. An HTTP body cannot show that. A request's body goes into the kernel's
// buffer, which may hold a minute's worth of bytes. And a read of a chunked response
// does not return until the chunk ends.
type trackedConn struct {
	net.Conn
	written    atomic.Int64
	receivedAt atomic.Int64 // when bytes last arrived, as a time.Duration since dialed
	dialed     time.Time
}

func dialTracked(ctx context.Context, network, address string) (net.Conn, error) {
	c, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &trackedConn{Conn: c, dialed: time.Now()}, nil
}

// unwrapConn returns the trackedConn under any TLS layer of c, or nil if there is none.
func unwrapConn(c net.Conn) *trackedConn {
	if secure, ok := c.(*tls.Conn); ok {
		return unwrapConn(secure.NetConn())
	}
	tracked, _ := c.(*trackedConn)
	return tracked
}

func (c *trackedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.receivedAt.Store(int64(time.Since(c.dialed)))
	}
	return n, err
}

func (c *trackedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n))
	return n, err
}

func (c *trackedConn) lastReceived() time.Time {
	return c.dialed.Add(time.Duration(c.receivedAt.Load()))
}

// delivered returns how many bytes the peer has acknowledged. During a Write the result
// is too low, by the bytes that this Write has already given to the kernel.
func (c *trackedConn) delivered() int64 { return c.written.Load() - unacknowledged(c.Conn) }

// Close discards the unsent rest of an abandoned upload. Otherwise the kernel would go
// on sending it, in competition with the next upload.
func (c *trackedConn) Close() error {
	const closeNotifySize = 1 << 10 // room for TLS's last message
	if tcp, ok := c.Conn.(*net.TCPConn); ok && unacknowledged(tcp) > closeNotifySize {
		_ = tcp.SetLinger(0) // if this fails, the connection still closes
	}
	return c.Conn.Close()
}
