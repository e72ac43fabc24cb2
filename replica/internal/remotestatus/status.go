// Package remotestatus remembers how the remote has answered a volume's calls:
// whether it is reachable, and whether it rejects the volume.
package remotestatus

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"graft"
)

// An Activity is one kind of exchange with the remote. Each has its own last
// error, because a token may allow one and not another.
type Activity int

// The activities. Their values are stored.
const (
	Pushing  Activity = iota
	Pulling           // asking for new commits, or checking that the remote has the base
	Fetching          // reading pages
	numActivities
)

// Status is what a volume knows of its remote. The zero value is ready to use,
// and it is safe for concurrent use.
type Status struct {
	mu           sync.Mutex // guards the fields below; no other lock is taken under it
	lastErrors   [numActivities]error
	fetchedBytes int64
	rejections   Rejections
	saved        Rejections // as the index has them
}

// Record notes the outcome of a call. It ignores the failure of a call that was cancelled.
func (s *Status) Record(ctx context.Context, a Activity, err error) {
	if err != nil && ctx.Err() != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastErrors[a] = err
	s.rejections.record(a, err)
	if err != nil {
		return
	}
	// Any success shows that the remote is reachable. But a failed push keeps
	// its error until a push succeeds, since its commits are still unpushed.
	for _, other := range []Activity{Pulling, Fetching} {
		if errors.Is(s.lastErrors[other], graft.ErrUnavailable) {
			s.lastErrors[other] = nil
		}
	}
}

// AddFetchedBytes counts downloaded bytes.
func (s *Status) AddFetchedBytes(n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fetchedBytes += n
}

// Reconnected forgets the last errors. If the new connection replaces another,
// it may have other credentials or reach a newer server, so the rejections that
// depend on those are forgotten too.
func (s *Status) Reconnected(replacesAnother bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if replacesAnother {
		s.rejections.remove(graft.ErrDenied, graft.ErrUnsupported)
	}
	s.lastErrors = [numActivities]error{}
}

// Resolved forgets all errors and rejections, after a resolve has succeeded.
func (s *Status) Resolved() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastErrors = [numActivities]error{}
	s.rejections.remove(rejectionKinds...)
}

// ClearRejection forgets the rejection of one activity.
func (s *Status) ClearRejection(a Activity) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rejections.byActivity[a] = rejection{}
}

// SetBasePagesGone says whether the remote was found to have dropped pages of
// the volume's base.
func (s *Status) SetBasePagesGone(gone bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rejections.basePagesGone = gone
}

// Rejections returns a copy of the current rejections.
func (s *Status) Rejections() Rejections {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rejections
}

// IsSaved reports whether r is what MarkSaved was last given.
func (s *Status) IsSaved(r Rejections) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return r == s.saved
}

// MarkSaved notes that r has been stored durably.
func (s *Status) MarkSaved(r Rejections) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.saved = r
}

// A Summary is a Status at one moment, for showing to a person.
type Summary struct {
	Rejected bool
	// RejectedEarlier says that a rejection is in force, but was not the
	// remote's last answer to this process.
	RejectedEarlier bool
	Offline         bool
	FetchedBytes    int64
	// LastError is the error that most needs a person's attention, or nil.
	LastError error
}

// Summary summarizes the status.
func (s *Status) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	summary := Summary{
		Rejected:     s.rejections.Any(),
		FetchedBytes: s.fetchedBytes,
		LastError:    cmp.Or(s.rejections.Disowned(), s.rejections.first(rejectionKinds...)),
	}
	summary.RejectedEarlier = summary.Rejected
	for _, err := range s.lastErrors {
		if errors.Is(err, graft.ErrUnavailable) {
			summary.Offline = true
		}
		if isAny(err, rejectionKinds...) {
			summary.RejectedEarlier = false
		} else if summary.LastError == nil {
			summary.LastError = err
		}
	}
	return summary
}
