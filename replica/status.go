package replica

import (
	"cmp"
	"fmt"
	"time"

	"graft"
)

// A State says how a volume stands to its remote.
type State string

// The states, of which the first that applies counts.
const (
	Conflict State = "conflict"
	Rejected State = "rejected"
	Offline  State = "offline"
	Ahead    State = "ahead"
	Behind   State = "behind"
	Synced   State = "synced"
)

// Status is what this client knows of a volume without asking the remote.
type Status struct {
	State State
	// Recalled says that a rejection is stored, but was not the last answer to this process.
	Recalled  bool
	LocalLSN  LSN
	RemoteLSN graft.LSN

	UnpushedCommits, BehindCommits  uint64
	UnpushedBytes, UncommittedBytes int64
	// UnpushedSince is when the oldest unpushed commit was made, or zero.
	UnpushedSince time.Time

	Length, CachedBytes, FetchedBytes int64
	// CacheHits and CacheMisses count pages.
	CacheHits, CacheMisses uint64
	Hydrated               bool
	// Mergeable says that the two sides of a conflict are known to have changed different pages.
	Mergeable bool

	Warnings  []string
	Withheld  Withheld
	LastError error
}

// lookPatience bounds the wait for a host that is itself waiting for a page.
const lookPatience = 500 * time.Millisecond

// Status never waits for the network.
func (v *Volume) Status() Status {
	host := v.currentHost()
	looked := make(chan error, 1)
	go func() { looked <- host.Look() }()
	var lookErr error
	select {
	case lookErr = <-looked:
	case <-time.After(lookPatience):
	}
	warnings := host.Warnings()
	withheld := host.Withheld()
	if withheld.Reason != "" {
		warnings = append([]string{withheld.Reason}, warnings...)
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	s := Status{
		State: v.stateLocked(), LocalLSN: v.lsn, RemoteLSN: v.base.LSN,
		UnpushedCommits: uint64(v.lsn - v.pushed), BehindCommits: uint64(v.tipLocked().LSN - v.base.LSN),
		UnpushedBytes:    int64(v.dirty.AndCardinality(v.present)) * graft.PageSize,
		UncommittedBytes: max(int64(v.txn.written.GetCardinality()+v.txn.holes.GetCardinality())*graft.PageSize, v.txn.grown, -v.txn.grown),
		Length:           v.length + v.txn.grown, CachedBytes: v.localPagesLocked() * graft.PageSize, FetchedBytes: v.link.fetched,
		CacheHits: v.use.hits, CacheMisses: v.use.misses, Hydrated: v.hydrated,
		Warnings:      warnings,
		Withheld:      withheld,
		LastError:     cmp.Or(v.failed, lookErr, v.link.lastError()),
		Recalled:      v.link.verdict.rejects() && !v.link.has(refusalKinds...),
		UnpushedSince: v.unpushedSinceLocked(),
	}
	// A host that cannot commit has transactions that the volume lacks.
	if (withheld.Reason != "" || lookErr != nil) && (s.State == Synced || s.State == Behind) {
		s.State = Ahead
	}
	if s.State == Conflict {
		s.LastError = cmp.Or(s.LastError, errConflict)
		s.Mergeable = v.checkMergeLocked() == nil
		if absent := int64(v.present.GetCardinality()) - v.localPagesLocked(); absent > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf(
				"%d pages were never fetched, and a checkpoint may take them before the conflict is resolved; `graft hydrate %s` fetches them",
				absent, cmp.Or(v.name, v.base.Volume.String())))
		}
	}
	return s
}

func (v *Volume) localPagesLocked() (n int64) {
	for _, f := range v.files.byID {
		n += int64(f.live)
	}
	return n
}

func (v *Volume) stateLocked() State {
	switch {
	case v.inConflictLocked():
		return Conflict
	case v.link.verdict.rejects():
		return Rejected
	case v.link.has(graft.ErrUnavailable):
		return Offline
	case v.lsn > v.pushed || v.unusable != nil: // an unreadable log may hold anything
		return Ahead
	case v.pending != nil:
		return Behind
	}
	return Synced
}
