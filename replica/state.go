package replica

import (
	"errors"
	"fmt"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/localpb"
)

// An LSN numbers the commits made on this client. It is a different sequence
// from graft.LSN: a push squashes many local commits into one remote commit.
type LSN uint64

// durableState is what a volume keeps across restarts, apart from its page
// table. Only localState.applyLocked changes it.
type durableState struct {
	name     string
	fixed    bool // shows one commit, and is forgotten when closed; never changes
	hydrated bool
	conflict bool

	// base is the remote commit that the local commits were written on.
	base   graft.Snapshot
	length int64
	lsn    LSN // the newest local commit
	pushed LSN // the newest local commit that base includes

	// present has the pages that are not holes. Those that are not also dirty
	// are the same as in base, so they need not have a local copy.
	present *roaring.Bitmap
	// dirty has the pages that unpushed commits have written or made into holes.
	dirty *roaring.Bitmap

	note     []byte
	prepared *localpb.Commit // waits for Decide
	// attempts are the commits that were sent to follow base, and whose outcome
	// is unknown. The remote can have accepted at most one of them.
	attempts []pushAttempt
	forkPlan *localpb.ForkPlan
}

// A pushAttempt is a remote commit that was sent, or is about to be.
type pushAttempt struct {
	id           graft.CommitID
	lsn          LSN             // the newest local commit in it
	changedSince *roaring.Bitmap // the pages changed after lsn, up to the next attempt
}

// findAttempt returns the index of the attempt with that id, or -1.
func (s *durableState) findAttempt(id graft.CommitID) int {
	return slices.IndexFunc(s.attempts, func(a pushAttempt) bool { return a.id == id })
}

func (s *durableState) encode() *localpb.State {
	m := &localpb.State{
		Name: s.name, Fixed: s.fixed, Hydrated: s.hydrated, Conflict: s.conflict,
		Base: encodeSnapshot(s.base), Length: s.length, Lsn: uint64(s.lsn), Pushed: uint64(s.pushed),
		Present: pageset.Encode(s.present), Dirty: pageset.Encode(s.dirty),
		Note: s.note, Prepared: s.prepared, ForkPlan: s.forkPlan,
	}
	for _, a := range s.attempts {
		m.Attempts = append(m.Attempts, a.encode())
	}
	return m
}

func (a pushAttempt) encode() *localpb.Attempt {
	return &localpb.Attempt{Id: a.id[:], Lsn: uint64(a.lsn), Since: pageset.Encode(a.changedSince)}
}

func encodeSnapshot(s graft.Snapshot) *localpb.Snapshot {
	return &localpb.Snapshot{Volume: s.Volume[:], Lsn: uint64(s.LSN), Commit: s.Commit[:], Length: s.Length}
}

// A decoder converts the fields of stored messages, and collects any errors in err.
type decoder struct{ err error }

func (d *decoder) check(err error) {
	if err != nil {
		d.err = errors.Join(d.err, fmt.Errorf("%w: %w", graft.ErrDamaged, err))
	}
}

func (d *decoder) set(b []byte) *roaring.Bitmap {
	set, err := pageset.Decode(b)
	if err != nil {
		d.check(err)
		return roaring.New()
	}
	return set
}

func (d *decoder) runs(b []byte) extent.Runs {
	rs, err := extent.Decode(b)
	d.check(err)
	return rs
}

func (d *decoder) length(n int64) int64 {
	if n < 0 || n > graft.MaxLength {
		d.check(fmt.Errorf("a length of %d", n))
	}
	return n
}

func (d *decoder) snapshot(m *localpb.Snapshot) graft.Snapshot {
	s := graft.Snapshot{LSN: graft.LSN(m.GetLsn()), Length: d.length(m.GetLength())}
	d.check(s.Volume.UnmarshalBinary(m.GetVolume()))
	d.check(s.Commit.UnmarshalBinary(m.GetCommit()))
	return s
}

func (d *decoder) attempt(m *localpb.Attempt) pushAttempt {
	a := pushAttempt{lsn: LSN(m.GetLsn()), changedSince: d.set(m.GetSince())}
	d.check(a.id.UnmarshalBinary(m.GetId()))
	return a
}

func (d *decoder) state(m *localpb.State) durableState {
	s := durableState{
		name: m.GetName(), fixed: m.GetFixed(), hydrated: m.GetHydrated(), conflict: m.GetConflict(),
		base: d.snapshot(m.GetBase()), length: d.length(m.GetLength()), lsn: LSN(m.GetLsn()), pushed: LSN(m.GetPushed()),
		present: d.set(m.GetPresent()), dirty: d.set(m.GetDirty()),
		note: m.GetNote(), prepared: m.GetPrepared(), forkPlan: m.GetForkPlan(),
	}
	for _, a := range m.GetAttempts() {
		s.attempts = append(s.attempts, d.attempt(a))
	}
	return s
}
