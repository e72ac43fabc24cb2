package replica

import (
	"errors"
	"slices"

	"graft"
)

// disowned are the errors of a remote that does not have the volume's base.
var disowned = []error{graft.ErrDeleted, graft.ErrDiverged, graft.ErrNotFound}

// refusalKinds are the errors that make a volume rejected. Their positions are stored.
var refusalKinds = []error{graft.ErrDeleted, graft.ErrDiverged, graft.ErrNotFound, graft.ErrDenied, graft.ErrUnsupported}

// A refusal is an error of one of the refusalKinds. The zero value is none.
type refusal struct {
	kind   error
	reason string
}

func (r refusal) Error() string { return r.reason }

func (r refusal) Unwrap() error { return r.kind }

// A verdict is what the remote has said against a volume. This client may then
// have the only copy, so it outlasts an outage and a restart. Only a later
// answer of the remote ends it.
type verdict struct {
	refusals [activities]refusal
	// stranded says that pages of the base were found to be gone.
	stranded bool
}

// note takes in the outcome of a call.
func (d *verdict) note(a activity, err error) {
	if errors.Is(err, errUnproven) {
		// The earlier reasons, such as a missing volume, may no longer be true.
		d.withdraw(disowned...)
		d.refusals[a] = refusal{graft.ErrDiverged, err.Error()}
		return
	}
	if i := slices.IndexFunc(refusalKinds, func(kind error) bool { return errors.Is(err, kind) }); i >= 0 {
		// A remote that refuses a token says nothing about the base.
		if old := d.refusals[a].kind; old == nil || isAny(err, disowned...) && !errors.Is(err, old) {
			d.refusals[a] = refusal{refusalKinds[i], err.Error()}
		}
		return
	}
	if err != nil {
		return
	}
	// Pages can come from a cache or another store, and so say nothing about the base.
	if a != fetching {
		d.withdraw(disowned...)
	}
	if !isAny(d.refusals[a].kind, disowned...) {
		d.refusals[a] = refusal{}
	}
}

// withdraw ends the refusals of those kinds.
func (d *verdict) withdraw(kinds ...error) {
	for a, r := range d.refusals {
		if isAny(r.kind, kinds...) {
			d.refusals[a] = refusal{}
		}
	}
}

// first returns the first refusal of one of those kinds, or nil.
func (d *verdict) first(kinds ...error) error {
	for _, r := range d.refusals {
		if isAny(r.kind, kinds...) {
			return r
		}
	}
	return nil
}

func (d *verdict) rejects() bool { return d.first(refusalKinds...) != nil }

func (d *verdict) disowns() bool { return d.first(disowned...) != nil }
