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
// and remembers it for ever. The content of every remote commit must equal a
// state that its client once committed locally.
type oracle struct {
	w      *world
	remote remote.Remote

	mu      simMutex // guards the maps
	allowed map[remote.ClientID][]content
	volumes map[graft.VolumeID]*volumeHistory
}

// A volumeHistory is all the commits that a volume has had.
type volumeHistory struct {
	commits []commit // by LSN
	// checkpointed says that a checkpoint was tried, and lostPages that pages were lost.
	checkpointed, lostPages bool
}

type commit struct {
	remote.Commit
	content content
}

func newOracle(w *world) *oracle {
	n := &node{w: w}
	w.serve(n, w.store)
	return &oracle{w: w, remote: n.server, mu: newSimMutex(), allowed: map[remote.ClientID][]content{}, volumes: map[graft.VolumeID]*volumeHistory{}}
}

// allow allows the client to put that content into the remote.
func (o *oracle) allow(client remote.ClientID, c content) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.allowed[client] = append(o.allowed[client], c)
}

// beforeWrite reads the commits that a checkpoint or a deletion may remove.
func (o *oracle) beforeWrite(key string) {
	parts := strings.Split(key, "/")
	if len(parts) < 3 || parts[0] != "volumes" || parts[2] != "floor" {
		return
	}
	id, err := graft.ParseVolumeID(parts[1])
	o.w.must("reading a key", err)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.catchUp(id).checkpointed = true
}

// latest returns the volume's history up to now.
func (o *oracle) latest(id graft.VolumeID) volumeHistory {
	o.mu.Lock()
	defer o.mu.Unlock()
	return *o.catchUp(id)
}

// at returns the content of a commit that someone has seen.
func (o *oracle) at(id graft.VolumeID, lsn graft.LSN) content {
	o.mu.Lock()
	defer o.mu.Unlock()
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

func (o *oracle) catchUp(id graft.VolumeID) *volumeHistory {
	c := o.volumes[id]
	if c == nil {
		c = &volumeHistory{commits: make([]commit, 1)}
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
		c.lostPages = c.lostPages || !lost.IsEmpty()
		c.commits = append(c.commits, commit{next, o.identify(next, got, lost)})
		o.w.count("remote commits")
	}
	return c
}

func (o *oracle) identify(c remote.Commit, got content, lost *roaring.Bitmap) content {
	for _, candidate := range slices.Backward(o.allowed[c.Client]) {
		if matches(got, lost, candidate) {
			return candidate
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
	if !errors.Is(err, graft.ErrGone) || at.Volume == o.w.main.ID || !o.anyCheckpoint() {
		o.w.must("the oracle's pages", err)
	}
	return got, lost
}

func (o *oracle) anyCheckpoint() bool {
	for _, c := range o.volumes {
		if c.checkpointed {
			return true
		}
	}
	return false
}

// mayBeGone reports whether pages of that commit may have been dropped.
func (o *oracle) mayBeGone(id graft.VolumeID, lsn graft.LSN) bool {
	c := o.latest(id)
	if c.lostPages || !c.checkpointed {
		return c.lostPages
	}
	_, err := o.remote.Snapshot(o.w.ctx, id, graft.Point{LSN: lsn})
	return errors.Is(err, graft.ErrGone)
}

// audit uses a server with an empty cache to check everything that the remote still keeps.
func (o *oracle) audit() {
	w := o.w
	fresh := &node{w: o.w}
	w.serve(fresh, w.store)
	volumes, err := fresh.server.List(w.ctx)
	w.must("listing the volumes", err)
	for _, v := range volumes {
		id := v.Volume.ID
		known := o.latest(id)
		problems, err := fresh.server.Verify(w.ctx, id, nil)
		// A fork that was interrupted before it claimed its name has no name, and no client uses it.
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
				if !matches(got, lost, known.commits[c.Snapshot.LSN].content) || !lost.IsEmpty() && !known.lostPages {
					w.failf("commit %d of %s has changed", c.Snapshot.LSN, id)
				}
			}
		}
	}
}
