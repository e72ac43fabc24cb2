package simulation

import (
	"bytes"
	"context"

	"graft"
	"graft/replica"
)

// A host stands in for a mount. It updates the model at each change that comes
// from the remote, and checks that the change loses nothing.
type host struct {
	c *client
	p *process
}

func (host) CommitFinished() error { return nil }

func (host) Warnings() []string { return nil }

func (host) Withheld() replica.Withheld { return replica.Withheld{} }

func (host) MoveJournals(func() (*replica.Volume, error)) error { return nil }

func (h host) Switch(_ context.Context, s *replica.Switch) error {
	c := h.c
	oracle := h.c.w.oracle
	if !c.mu.TryLock() {
		return replica.ErrBlocked
	}
	defer c.mu.Unlock()
	v := h.p.volume
	old := c.state()
	base := oracle.at(old.volume, v.Status().RemoteLSN)
	firstPage, firstErr := s.FirstPage()
	changed, err := s.Apply()
	if err != nil {
		return err
	}
	next := state{volume: old.volume, lsn: old.lsn, pulled: v.Status().RemoteLSN}
	next.content = oracle.at(old.volume, next.pulled)

	switch s.Kind {
	case replica.Pull:
		c.w.count("pulls")
		if !old.content.equal(base) {
			c.failf("a pull has replaced unpushed commits")
		}
	case replica.Merge:
		c.w.count("resolves by merge")
		theirs := next.content
		next.content = theirs.with(old.content.length)
		for _, page := range old.content.differences(base) {
			if !bytes.Equal(theirs.pages[page], base.pages[page]) {
				c.failf("a merge has overwritten the other side's page %d", page)
			}
			next.content.set(page, old.content.pages[page])
		}
	case replica.Reset:
		c.w.count("resolves by reset")
		if saved := h.p.connection.committed.Load(); saved == nil || saved.Volume == old.volume || !oracle.at(saved.Volume, saved.LSN).equal(old.content) {
			c.failf("a reset has not saved the local commits")
		}
	}
	if !c.open.equal(old.content) {
		c.failf("the file has changed under an open transaction")
	}
	for _, page := range next.content.differences(old.content) {
		if !changed.Contains(uint32(page)) {
			c.failf("page %d has changed, and the host was not told", page)
		}
	}
	if want := next.content.with(graft.PageSize).read(region{0, graft.PageSize}); firstErr == nil && !bytes.Equal(firstPage, want) {
		c.failf("the host was shown another first page than it got")
	}
	c.logf("switch of kind %d to %d", s.Kind, next.pulled)
	c.serial++
	c.addState(next)
	c.open = next.content
	oracle.allow(h.p.store.Client(), next.content)
	return nil
}
