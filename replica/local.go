package replica

import (
	"log/slog"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"graft"
	"graft/replica/internal/fetch"
	"graft/replica/internal/localpb"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/pagetable"
	"graft/replica/internal/record"
	"graft/replica/internal/remotestatus"
)

// localState is everything about a volume that must change atomically with a
// commit or a pull. The other parts of a Volume work on it. It never waits for
// the network.
type localState struct {
	// These have locks of their own, which are taken after mu. Hold mu as well
	// to append pages or changes to the log, or to change the table, so that the log,
	// the table and the fields below always describe the same commit.
	log          *pagelog.Log
	table        *pagetable.Table
	fetcher      *fetch.Fetcher
	remoteStatus remotestatus.Status

	indexDir   string // for error messages
	logger     *slog.Logger
	idForLog   atomic.Pointer[graft.VolumeID] // base.Volume, readable without mu
	pushWanted signal                         // raised by each commit

	// mu guards the fields below. It is never held during a sync or a call to
	// the remote, except for the syncs of recovery.
	mu sync.Mutex
	durableState
	unflushed bool  // the next flush must write this volume's state and remote status
	unusable  error // why nothing can be read or written, or nil

	txn           transaction
	preparedPages *pagetable.Pinned // the pages of durableState.prepared
	views         []*View
	pending       *pendingPull // nil if there is none
	uploaded      uploadedSegments
	hydrating     int // calls of Hydrate in progress
	reads         readHistory
	commitTimes   commitTimes
}

func newLocalState(state durableState, table *pagetable.Table, indexDir string, logger *slog.Logger, logOptions pagelog.Options) *localState {
	l := &localState{
		table: table, indexDir: indexDir, logger: logger, pushWanted: newSignal(),
		durableState: state, preparedPages: table.NewPinned(), reads: newReadHistory(),
	}
	l.idForLog.Store(new(state.base.Volume))
	logOptions.OnFailure = func(err error) {
		logger.Error("the volume takes no more writes", "volume", *l.idForLog.Load(), "err", err)
	}
	l.log = pagelog.New(logOptions)
	l.txn = newTransaction(&l.durableState, l.log, table.NewPinned())
	return l
}

// close makes all later reads and writes fail with the reason.
func (l *localState) close(reason error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unusable = reason
	l.log.Close(reason)
}

func (l *localState) unusableErr() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unusable
}

func (l *localState) currentBase() graft.Snapshot {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.base
}

func (l *localState) currentName() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.name
}

func (l *localState) newestLSN() LSN {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lsn
}

// recordLocked appends a change to the log and applies it. The change is durable
// after the next sync of the log.
func (l *localState) recordLocked(change *localpb.Change) error {
	payload, err := proto.Marshal(change)
	if err != nil {
		return err
	}
	if err := l.log.Append(func(a *pagelog.Appender) { a.AddChange(payload) }); err != nil {
		return err
	}
	return l.applyAppendedLocked(change)
}

// applyAppendedLocked applies a change that is in the log. If that fails, memory
// no longer matches the log, so the volume takes no more writes.
func (l *localState) applyAppendedLocked(change *localpb.Change) error {
	if err := l.applyLocked(change); err != nil {
		return l.log.Fail(err)
	}
	return nil
}

// recordDurably appends a change to the log, applies it, and syncs the log.
func (l *localState) recordDurably(change *localpb.Change) error {
	l.mu.Lock()
	err := l.recordLocked(change)
	l.mu.Unlock()
	if err != nil {
		return err
	}
	return l.log.Sync()
}

// wantsAllPagesLocked reports whether the volume is hydrated, or being hydrated.
func (l *localState) wantsAllPagesLocked() bool { return l.hydrated || l.hydrating > 0 }

// keepsAllPagesLocked reports whether eviction is forbidden: either the volume
// must work offline, or the remote may no longer have its base.
func (l *localState) keepsAllPagesLocked() bool {
	rejections := l.remoteStatus.Rejections()
	return l.wantsAllPagesLocked() || rejections.BasePagesGone() || l.inConflictLocked() || rejections.Disowned() != nil
}

// absentPagesLocked returns how many of the newest commit's pages only the remote has.
func (l *localState) absentPagesLocked() int64 {
	return int64(l.present.GetCardinality()) - l.table.Pages()
}

// encodeStateLocked and encodeRemoteStatusLocked return the volume's rows for the index.
func (l *localState) encodeStateLocked(replayFrom record.Position) *localpb.State {
	m := l.encode()
	m.Salt = uint32(l.log.Salt())
	m.LogFile = uint32(replayFrom.File)
	m.LogOffset = replayFrom.Offset
	m.LastCacheFile = uint32(l.log.LastCacheFile())
	return m
}

func (l *localState) encodeRemoteStatusLocked(rejections remotestatus.Rejections) *localpb.RemoteStatus {
	m := rejections.Encode(l.base)
	if since := l.unpushedSinceLocked(); !since.IsZero() {
		m.UnpushedLsn = uint64(l.pushed + 1)
		m.UnpushedSince = since.UnixNano()
	}
	return m
}
