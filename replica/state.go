package replica

import (
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/localpb"
)

// An LSN counts the commits made on this client. It has nothing to do with a
// graft.LSN: a push squashes many of these into one of those.
type LSN uint64

// state is what a volume keeps across restarts, besides its table. Only
// applyLocked changes it, so that replaying the log cannot differ from
// living it.
type state struct {
	name     string
	fixed    bool // shows one commit, and is forgotten when closed
	hydrated bool
	conflict bool

	// base is the remote commit that the local ones were written on.
	base   graft.Snapshot
	length int64
	lsn    LSN
	pushed LSN // the last local commit that base holds

	// present has the pages that are no holes. Those that are not dirty are as
	// in base, and the table need not have them.
	present *roaring.Bitmap
	// dirty has the pages that unpushed commits changed, holes too.
	dirty *roaring.Bitmap

	note     []byte
	prepared *localpb.Commit
	// attempts were sent as the successor of base, with an unknown outcome.
	// At most one can have won.
	attempts []attempt
	forkPlan *localpb.ForkPlan
}

type attempt struct {
	id    graft.CommitID
	lsn   LSN
	since *roaring.Bitmap // changed after lsn, until the next attempt
}

func (s *state) encode() *localpb.State {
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

func (a attempt) encode() *localpb.Attempt {
	return &localpb.Attempt{Id: a.id[:], Lsn: uint64(a.lsn), Since: pageset.Encode(a.since)}
}

func encodeSnapshot(s graft.Snapshot) *localpb.Snapshot {
	return &localpb.Snapshot{Volume: s.Volume[:], Lsn: uint64(s.LSN), Commit: s.Commit[:], Length: s.Length}
}

// A decoder turns stored fields into their types, and gathers the errors.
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

func (d *decoder) runs(b []byte) runs {
	rs, err := decodeRuns(b)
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

func (d *decoder) attempt(m *localpb.Attempt) attempt {
	a := attempt{lsn: LSN(m.GetLsn()), since: d.set(m.GetSince())}
	d.check(a.id.UnmarshalBinary(m.GetId()))
	return a
}

func (d *decoder) state(m *localpb.State) state {
	s := state{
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
