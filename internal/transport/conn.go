package transport

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
	"time"
)

// A conn knows what has crossed the wire. The bodies of HTTP do not tell: one
// that is sent goes into the kernel's buffer, which may hold a minute's worth,
// and a read of one that comes in chunks waits for the chunk's end.
type conn struct {
	net.Conn
	written atomic.Int64
	heard   atomic.Int64 // when bytes last came, as a time.Duration since dialed
	dialed  time.Time
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	c, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, dialed: time.Now()}, nil
}

// connBelow returns the conn that carries c, or nil.
func connBelow(c net.Conn) *conn {
	if secure, ok := c.(*tls.Conn); ok {
		return connBelow(secure.NetConn())
	}
	below, _ := c.(*conn)
	return below
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.heard.Store(int64(time.Since(c.dialed)))
	}
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n))
	return n, err
}

func (c *conn) lastHeard() time.Time { return c.dialed.Add(time.Duration(c.heard.Load())) }

// delivered returns how many bytes the peer has acknowledged. It falls short by
// what a Write that is under way has handed over.
func (c *conn) delivered() int64 { return c.written.Load() - unacknowledged(c.Conn) }

// Close drops the rest of an upload that was given up, which the kernel would
// go on sending beside the next one.
func (c *conn) Close() error {
	const farewell = 1 << 10 // room for TLS's last message
	if tcp, ok := c.Conn.(*net.TCPConn); ok && unacknowledged(tcp) > farewell {
		_ = tcp.SetLinger(0) // it closes either way
	}
	return c.Conn.Close()
}
