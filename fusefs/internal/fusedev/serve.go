//go:build linux

package fusedev

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Serve answers requests. It returns when the mount is gone and every request
// has been answered.
func (c *Conn) Serve() {
	c.readers.run()
	_ = c.file.Close() // nothing is buffered
}

// readRequests reads and answers one request after another. It returns when the
// mount is gone, or when another goroutine has become the reader.
func (c *Conn) readRequests() {
	for isReader := true; isReader; {
		r, err := c.nextRequest(&c.spin, c.readers.answering.Load() == 0)
		if err != nil {
			if !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ECONNABORTED) {
				c.log.Error("cannot read from the FUSE device", "err", err)
			}
			c.retrievals.end()
			return
		}
		if r.header().Opcode == opRelease && c.released != nil {
			c.released(view[fuse.ReleaseIn](r.in).Fh)
		}
		number := c.readers.beginRequest(r)
		reply := c.answer(r)
		c.readers.answering.Add(-1)
		if len(reply) > 0 {
			// ENOENT means that the caller has stopped waiting for the reply.
			if err := c.send(reply); err != nil && !errors.Is(err, unix.ENOENT) {
				c.log.Debug("cannot reply to the kernel", "opcode", r.header().Opcode, "err", err)
			}
		}
		r.free()
		isReader = c.readers.resumeReading(number)
	}
}
