package simulation

import (
	"errors"
	"slices"
	"strings"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// The oracle reads each remote commit once, through a server that has no faults,
// and remembers it for ever. Every commit must be, whole, a state that its
// client once committed.
type oracle struct {
	w      *world
	remote remote.Remote

	baton   baton // guards the maps
	offers  map[remote.ClientID][]content
	volumes map[graft.VolumeID]*chronicle
}

// A chronicle is a volume's one history.
type chronicle struct {
	commits []commit // by LSN
	// floored says that a checkpoint was tried, and lossy that pages were lost.
	floored, lossy bool
}

type commit struct {
	remote.Commit
	content content
}

func newOracle(w *world) *oracle {
	n := &node{w: w}
	w.serve(n, w.store)
	return &oracle{w: w, remote: n.server, baton: newBaton(), offers: map[remote.ClientID][]content{}, volumes: map[graft.VolumeID]*chronicle{}}
}

// offer allows the client to put that content into the remote.
func (o *oracle) offer(client remote.ClientID, c content) {
	o.baton.take()
	defer o.baton.give()
	o.offers[client] = append(o.offers[client], c)
}

// beforeWrite reads the commits that a checkpoint or a deletion may take away.
func (o *oracle) beforeWrite(key string) {
	parts := strings.Split(key, "/")
	if len(parts) < 3 || parts[0] != "volumes" || parts[2] != "floor" {
		return
	}
	id, err := graft.ParseVolumeID(parts[1])
	o.w.must("reading a key", err)
	o.baton.take()
	defer o.baton.give()
	o.catchUp(id).floored = true
}

// latest returns the volume's history up to now.
func (o *oracle) latest(id graft.VolumeID) chronicle {
	o.baton.take()
	defer o.baton.give()
	return *o.catchUp(id)
}

// at returns the content of a commit that someone has seen.
func (o *oracle) at(id graft.VolumeID, lsn graft.LSN) content {
	o.baton.take()
	defer o.baton.give()
	c := o.volumes[id]
	if c == nil || int(lsn) >= len(c.commits) {
		c = o.catchUp(id)
	}
	if int(lsn) >= len(c.commits) {
		o.w.failf("the remote has no commit %d of %s", lsn, id)
		return content{}
	}
	return c.commits[lsn].content
}

func (o *oracle) catchUp(id graft.VolumeID) *chronicle {
	c := o.volumes[id]
	if c == nil {
		c = &chronicle{commits: make([]commit, 1)}
		o.volumes[id] = c
	}
	head, err := o.remote.Snapshot(o.w.ctx, id, graft.Point{})
	if errors.Is(err, graft.ErrDeleted) || !o.w.must("the oracle's snapshot", err) || int(head.LSN) < len(c.commits) {
		return c
	}
	commits, err := o.remote.PullCommits(o.w.ctx, id, graft.LSN(len(c.commits)), head.LSN)
	o.w.must("the oracle's log", err)
	for _, next := range commits {
		got, lost := o.read(o.remote, next.Snapshot)
		c.lossy = c.lossy || !lost.IsEmpty()
		c.commits = append(c.commits, commit{next, o.identify(next, got, lost)})
		o.w.count("remote commits")
	}
	return c
}

func (o *oracle) identify(c remote.Commit, got content, lost *roaring.Bitmap) content {
	for _, offer := range slices.Backward(o.offers[c.Client]) {
		if matches(got, lost, offer) {
			return offer
		}
	}
	o.w.failf("remote commit %d of %s is no state that its client committed", c.Snapshot.LSN, c.Snapshot.Volume)
	return got
}

func matches(got content, lost *roaring.Bitmap, want content) bool {
	return got.length == want.length &&
		!slices.ContainsFunc(got.differences(want), func(page pageset.Index) bool { return !lost.Contains(uint32(page)) })
}

// read returns a snapshot, and the pages that the remote says it has lost.
func (o *oracle) read(r remote.Remote, at graft.Snapshot) (content, *roaring.Bitmap) {
	got := content{}.with(at.Length)
	g, err := r.PullGraft(o.w.ctx, remote.PullRequest{From: graft.Snapshot{Volume: at.Volume}, To: at.LSN})
	if !o.w.must("the oracle's graft", err) {
		return got, roaring.New()
	}
	lost := g.Data.Clone()
	_, err = r.ReadPages(o.w.ctx, at, g.Data, func(p remote.Page) error {
		got.set(p.Index, slices.Clone(p.Data))
		lost.Remove(uint32(p.Index))
		return nil
	})
	// Only the fork of a base that a checkpoint took may lack pages.
	if !errors.Is(err, graft.ErrGone) || at.Volume == o.w.main.ID || !o.anyFloor() {
		o.w.must("the oracle's pages", err)
	}
	return got, lost
}

func (o *oracle) anyFloor() bool {
	for _, c := range o.volumes {
		if c.floored {
			return true
		}
	}
	return false
}

// mayBeGone reports whether pages of that commit may have been given up.
func (o *oracle) mayBeGone(id graft.VolumeID, lsn graft.LSN) bool {
	c := o.latest(id)
	if c.lossy || !c.floored {
		return c.lossy
	}
	_, err := o.remote.Snapshot(o.w.ctx, id, graft.Point{LSN: lsn})
	return errors.Is(err, graft.ErrGone)
}

// audit has a server with no cache check all that the remote still keeps.
func (o *oracle) audit() {
	w, fresh := o.w, &node{w: o.w}
	w.serve(fresh, w.store)
	volumes, err := fresh.server.List(w.ctx)
	w.must("listing the volumes", err)
	for _, v := range volumes {
		id := v.Volume.ID
		known := o.latest(id)
		problems, err := fresh.server.Verify(w.ctx, id, nil)
		// A fork that broke off before it claimed its name has none, and no user.
		if !slices.ContainsFunc(w.clients, func(c *client) bool { return c.p.volume != nil && c.p.volume.ID() == id }) {
			problems = slices.DeleteFunc(problems, func(problem string) bool {
				return strings.Contains(problem, "names/client") || strings.Contains(problem, "-reset-")
			})
		}
		if w.must("verify", err) && len(problems) > 0 {
			w.failf("verify of %s: %q", id, problems)
		}
		commits, err := fresh.server.PullCommits(w.ctx, id, 0, 0)
		w.must("the log", err)
		for i, c := range commits {
			if int(c.Snapshot.LSN) >= len(known.commits) || known.commits[c.Snapshot.LSN].Snapshot != c.Snapshot {
				w.failf("commit %d of %s has been replaced", c.Snapshot.LSN, id)
			} else if i == 0 || i == len(commits)-1 {
				got, lost := o.read(fresh.server, c.Snapshot)
				if !matches(got, lost, known.commits[c.Snapshot.LSN].content) || !lost.IsEmpty() && !known.lossy {
					w.failf("commit %d of %s has changed", c.Snapshot.LSN, id)
				}
			}
		}
	}
}
