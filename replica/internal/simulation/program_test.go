package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"graft"
	"graft/internal/pageset"
)

// This file has the steps that a program takes on its file. Each step also updates the model.

func (c *client) pick() region { return c.regions[c.rng.IntN(len(c.regions))].pick(c.rng) }

// finishEdit updates the model after a change to the transaction. A failed change
// may be half done, so it is rolled back.
func (c *client) finishEdit(what string, err error, result content) {
	if c.ok(what, err) {
		c.open = result
	} else {
		c.rollback()
	}
}

func (c *client) writeAt(z region) {
	p := randomBytes(c.rng, z.length)
	if c.rng.IntN(8) == 0 {
		clear(p[c.rng.IntN(len(p)):])
	}
	_, err := c.p.volume.WriteAt(p, z.offset)
	c.finishEdit(fmt.Sprint("write ", z), err, c.open.write(p, z.offset))
}

func (c *client) write() { c.writeAt(c.pick()) }

func (c *client) punch() {
	z := c.pick()
	c.finishEdit(fmt.Sprint("punch ", z), c.p.volume.Punch(z.offset, z.length), c.open.punch(z))
}

func (c *client) truncate() {
	z := c.pick()
	length := []int64{z.offset, z.offset + z.length, z.offset + z.length, 0}[c.rng.IntN(4)]
	c.finishEdit(fmt.Sprint("truncate ", length), c.p.volume.Truncate(length), c.open.truncate(length))
}

func (c *client) rollback() {
	c.logf("rollback")
	c.p.volume.Rollback()
	c.open = c.state().content
}

// next returns the state that a commit would make, if it would make one.
func (c *client) next() (state, bool) {
	s := c.state()
	if !c.p.volume.Uncommitted() {
		if !c.open.equal(s.content) {
			c.failf("the open transaction has forgotten its changes")
		}
		return s, false
	}
	c.serial++
	s.lsn++
	s.note = fmt.Sprint(c.serial)
	s.content = c.open
	return s, true
}

func (c *client) commit() {
	if s, ok := c.next(); ok && c.ok(fmt.Sprint("commit ", s.lsn), c.p.volume.Commit([]byte(s.note))) {
		c.addState(s)
		c.w.oracle.allow(c.p.store.Client(), s.content)
		c.w.count("local commits")
	}
}

// prepare commits in two steps, or prepares and then aborts.
func (c *client) prepare() {
	v := c.p.volume
	before := c.state()
	s, ok := c.next()
	if !ok || !c.ok(fmt.Sprint("prepare ", s.lsn), v.Prepare([]byte(s.note))) {
		return
	}
	c.addState(s)
	choose(c.rng, []choice{{2, c.persist}, {1, c.reclaim}, {1, func() { c.readRegion("read beside a prepared commit", v, before.content, c.pick()) }}})
	keep := c.rng.IntN(3) > 0
	switch {
	case !c.ok(fmt.Sprint("decide ", keep), v.Decide(keep)):
		c.p.crashNow(kill)
		c.ready()
	case keep:
		c.w.oracle.allow(c.p.store.Client(), s.content)
		c.w.count("local commits")
	default:
		c.addState(before)
		c.open = before.content
	}
}

func (c *client) persist() {
	if c.ok("persist", c.p.volume.Persist()) && !c.p.dead.Load() {
		c.durable.Store(c.newest.Load())
	}
}

func (c *client) fsync() {
	c.commit()
	c.persist()
}

func (c *client) reclaim() { c.ok("reclaim", c.p.store.Reclaim()) }

func (c *client) readRegion(what string, r io.ReaderAt, want content, z region, expected ...error) bool {
	got := bytes.Repeat([]byte{0xee}, int(z.length))
	n, err := r.ReadAt(got, z.offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	if !c.ok(fmt.Sprint(what, " ", z), err, expected...) {
		return false
	}
	if wanted := want.read(z); !bytes.Equal(got[:n], wanted) {
		at := 0
		for at < min(n, len(wanted)) && got[at] == wanted[at] {
			at++
		}
		c.failf("%s: wrong bytes in page %d (%d bytes read, %d wanted)", what, pageset.At(z.offset+int64(at)), n, len(wanted))
	}
	return true
}

func (c *client) read() {
	c.readRegion("read", c.p.volume, c.open, regions[c.rng.IntN(len(regions))].pick(c.rng))
}

// readAll reads the whole file. Unpushed pages must be readable without the remote.
func (c *client) readAll() {
	v := c.p.volume
	whole := true
	for _, z := range regions {
		whole = c.readRegion("read", v, c.open, z) && whole
	}
	if whole || c.p.diskFailed.Load() {
		return
	}
	for _, page := range c.open.differences(c.w.oracle.at(v.ID(), v.Status().RemoteLSN)) {
		if !c.readRegion("read of an unpushed page", v, c.open, region{page.Offset(), graft.PageSize}) && !c.p.diskFailed.Load() && !c.p.dead.Load() {
			c.failf("the unpushed page %d cannot be read", page)
		}
	}
}

func (c *client) seek() {
	v := c.p.volume
	from := c.pick().offset
	data := c.open.length
	hole := from
	for page := range c.open.pages {
		if page >= pageset.At(from) {
			data = min(data, max(from, page.Offset()))
		}
	}
	for hole < c.open.length && c.open.pages[pageset.At(hole)] != nil {
		hole = min(c.open.length, pageset.At(hole).Offset()+graft.PageSize)
	}
	if got, ok := v.NextData(from); ok != (data < c.open.length) || ok && got != data {
		c.failf("the data after %d is at %d, not %d (%v)", from, data, got, ok)
	}
	if got, ok := v.NextHole(from); ok != (from < c.open.length) || ok && got != hole {
		c.failf("the hole after %d is at %d, not %d (%v)", from, hole, got, ok)
	}
}

// useView opens, reads or closes a view.
func (c *client) useView() {
	i := c.rng.IntN(3)
	if i >= len(c.views) {
		c.logf("view")
		c.views = append(c.views, view{c.p.volume.View(), c.state().content})
		return
	}
	var expected []error
	if c.w.remoteFaults.Load() {
		expected = append(expected, graft.ErrGone) // a view holds back no checkpoint
	}
	for _, z := range regions {
		c.readRegion("read of a view", c.views[i], c.views[i].content, z, expected...)
	}
	if c.rng.IntN(2) == 0 {
		c.views[i].Close()
		c.views = slices.Delete(c.views, i, i+1)
	}
}
