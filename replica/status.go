package replica

import (
	"cmp"
	"fmt"
	"time"

	"graft"
	"graft/replica/internal/remotestatus"
)

// A State summarizes how a volume relates to its remote.
type State string

// The states. If several apply, the first is reported.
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
	// RejectedEarlier says that the rejection is remembered from before. This process's
	// latest call to the remote, if it has made any, did not repeat it.
	RejectedEarlier bool
	LocalLSN        LSN
	RemoteLSN       graft.LSN // the base's

	UnpushedCommits, BehindCommits  uint64
	UnpushedBytes, UncommittedBytes int64
	// UnpushedSince is when the oldest unpushed commit was made, or zero.
	UnpushedSince time.Time

	Length, CachedBytes int64
	// FetchedBytes counts the downloads since this process opened the volume.
	FetchedBytes int64
	// CacheHits and CacheMisses count pages.
	CacheHits, CacheMisses uint64
	Hydrated               bool
	// Mergeable says that the two sides of a conflict are known to have changed different pages.
	Mergeable bool

	Warnings  []string
	Withheld  Withheld
	LastError error
}

// hostTimeout limits how long Status waits for the host to commit finished
// transactions. The host may itself be waiting for a page.
const hostTimeout = 2 * time.Second

// Status returns the volume's status. It never waits for the network.
func (v *Volume) Status() Status { return v.local.status(askHost(v.host.get())) }

// A hostReport is the host's contribution to a Status.
type hostReport struct {
	commitErr error // why the host could not commit finished transactions
	timedOut  bool  // the host is still busy, and may have finished transactions
	warnings  []string
	withheld  Withheld
}

func askHost(host Host) (report hostReport) {
	committed := make(chan error, 1)
	go func() { committed <- host.CommitFinished() }()
	select {
	case report.commitErr = <-committed:
	case <-time.After(hostTimeout):
		report.timedOut = true
	}
	report.warnings = host.Warnings()
	report.withheld = host.Withheld()
	if reason := report.withheld.Reason; reason != "" {
		report.warnings = append([]string{reason}, report.warnings...)
	}
	return report
}

func (l *localState) status(host hostReport) Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	remote := l.remoteStatus.Summary()
	s := Status{
		State:            l.stateLocked(remote, host),
		RejectedEarlier:  remote.RejectedEarlier,
		LocalLSN:         l.lsn,
		RemoteLSN:        l.base.LSN,
		UnpushedCommits:  uint64(l.lsn - l.pushed),
		BehindCommits:    uint64(l.tipLocked().LSN - l.base.LSN),
		UnpushedBytes:    int64(l.dirty.AndCardinality(l.present)) * graft.PageSize,
		UncommittedBytes: l.txn.changedBytes(),
		UnpushedSince:    l.unpushedSinceLocked(),
		Length:           l.txn.length(),
		CachedBytes:      l.table.Pages() * graft.PageSize,
		FetchedBytes:     remote.FetchedBytes,
		CacheHits:        l.reads.hits,
		CacheMisses:      l.reads.misses,
		Hydrated:         l.hydrated,
		Warnings:         host.warnings,
		Withheld:         host.withheld,
		LastError:        cmp.Or(l.log.Err(), host.commitErr, remote.LastError),
	}
	if s.State == Conflict {
		s.LastError = cmp.Or(s.LastError, errConflict)
		s.Mergeable = l.checkMergeableLocked() == nil
		if absent := l.absentPagesLocked(); absent > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf(
				"%d pages were never fetched, and a checkpoint may take them before the conflict is resolved; `graft hydrate %s` fetches them",
				absent, cmp.Or(l.name, l.base.Volume.String())))
		}
	}
	return s
}

func (l *localState) stateLocked(remote remotestatus.Summary, host hostReport) State {
	switch {
	case l.inConflictLocked():
		return Conflict
	case remote.Rejected:
		return Rejected
	case remote.Offline:
		return Offline
	case l.lsn > l.pushed:
		return Ahead
	case l.unusable != nil: // a log that cannot be read may hold unpushed commits
		return Ahead
	case host.withheld.Reason != "" || host.commitErr != nil: // the host has transactions that the volume lacks
		return Ahead
	case l.pending != nil:
		return Behind
	case host.timedOut:
		return Ahead
	}
	return Synced
}
