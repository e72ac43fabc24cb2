package remotestatus

import (
	"errors"
	"fmt"
	"slices"

	"graft"
)

// rejectionKinds are the errors that make a volume rejected. Their indexes are stored.
var rejectionKinds = []error{graft.ErrDeleted, graft.ErrDiverged, graft.ErrNotFound, graft.ErrDenied, graft.ErrUnsupported}

// disownedKinds are the rejectionKinds that say that the remote lacks the volume
// or its base. The remote is then said to disown the volume.
var disownedKinds = []error{graft.ErrDeleted, graft.ErrDiverged, graft.ErrNotFound}

// ErrUnproven says that the remote had to prove that it has this client's newest
// commit, and could not, because that commit is below its floor.
var ErrUnproven = fmt.Errorf("%w, or may have: it was not known to have this client's newest commit, and a checkpoint has since passed that commit; only `graft resolve` ends this", graft.ErrDiverged)

// IsDisowned reports whether an error says that the remote lacks the volume or its base.
func IsDisowned(err error) bool { return isAny(err, disownedKinds...) }

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// A rejection is an error of one of the rejectionKinds. The zero value is no rejection.
type rejection struct {
	kind   error
	reason string
}

func (r rejection) Error() string { return r.reason }

func (r rejection) Unwrap() error { return r.kind }

// Rejections are the answers with which the remote has refused a volume. This
// client may then have the only copy of the data, so a rejection outlasts an
// outage and a restart. Only a later answer from the remote ends it.
//
// Values can be compared with ==.
type Rejections struct {
	byActivity    [numActivities]rejection
	basePagesGone bool
}

// Any reports whether the remote rejects the volume.
func (rs Rejections) Any() bool { return rs.first(rejectionKinds...) != nil }

// Disowned returns the error with which the remote said that it lacks the volume
// or its base, or nil.
func (rs Rejections) Disowned() error { return rs.first(disownedKinds...) }

// BasePagesGone reports whether the remote was found to have dropped pages of
// the base. That alone does not make the volume rejected.
func (rs Rejections) BasePagesGone() bool { return rs.basePagesGone }

// first returns the first rejection of one of the kinds, or nil.
func (rs Rejections) first(kinds ...error) error {
	for _, r := range rs.byActivity {
		if isAny(r.kind, kinds...) {
			return r
		}
	}
	return nil
}

// record updates the rejections with the outcome of a call.
func (rs *Rejections) record(a Activity, err error) {
	if errors.Is(err, ErrUnproven) {
		// The earlier reasons, such as a missing volume, may no longer be true.
		rs.remove(disownedKinds...)
		rs.byActivity[a] = rejection{graft.ErrDiverged, err.Error()}
		return
	}
	if i := slices.IndexFunc(rejectionKinds, func(kind error) bool { return errors.Is(err, kind) }); i >= 0 {
		// A refused token says nothing about the base, so it does not replace an earlier rejection.
		if old := rs.byActivity[a].kind; old == nil || IsDisowned(err) && !errors.Is(err, old) {
			rs.byActivity[a] = rejection{rejectionKinds[i], err.Error()}
		}
		return
	}
	if err != nil {
		return
	}
	// Pages can come from a cache or from another store, so a successful fetch
	// does not show that the remote has the base.
	if a != Fetching {
		rs.remove(disownedKinds...)
	}
	if !IsDisowned(rs.byActivity[a].kind) {
		rs.byActivity[a] = rejection{}
	}
}

// remove ends the rejections of those kinds.
func (rs *Rejections) remove(kinds ...error) {
	for a, r := range rs.byActivity {
		if isAny(r.kind, kinds...) {
			rs.byActivity[a] = rejection{}
		}
	}
}
