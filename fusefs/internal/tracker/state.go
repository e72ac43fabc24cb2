package tracker

import "errors"

// A State says which evidence the next commit needs.
type State int

const (
	// Plain means that no journal or WAL is in effect. An fsync or a close commits.
	Plain State = iota
	// Journaling means that a connection is in a transaction with a rollback
	// journal. The end of the journal commits.
	Journaling
	// HotJournal means that the journal's writer is gone. Its transaction commits
	// only if it spans several databases and has passed its commit point.
	HotJournal
	// ActiveWAL means that a connection uses a WAL. Each transaction in it commits.
	ActiveWAL
	// OrphanedWAL means that no connection uses the WAL. The volume has all of the
	// WAL's transactions.
	OrphanedWAL
	// Unrecovered means that a journal or WAL does not continue the last commit.
	// Nothing commits until SQLite has applied that file, or the file is gone.
	Unrecovered
	// MaybeTorn means that the file may hold half of a transaction. Nothing commits
	// until those writes are undone or replaced, or a program syncs the file.
	MaybeTorn
)

func (s State) String() string {
	return [...]string{"plain", "journaling", "hot journal", "active WAL", "orphaned WAL", "unrecovered", "maybe torn"}[s]
}

// A Cause is the reason why the volume lacks some of what the file and its side
// files hold.
type Cause int

const (
	// NoCause means that nothing is withheld.
	NoCause Cause = iota
	// UnappliedJournal means that SQLite has yet to play back a rollback journal.
	UnappliedJournal
	// UnappliedWAL means that SQLite has yet to apply a WAL to this content.
	UnappliedWAL
	// UnfinishedWrites means that the file may hold half of a transaction.
	UnfinishedWrites
	// FailedCommit means that the volume has committed a WAL transaction that SQLite
	// may have rolled back.
	FailedCommit
)

// An Ack is what the mount must still do before it reports an event's success to
// the program. That work does not involve the tracker, so other events may
// proceed meanwhile.
type Ack int

const (
	// Done means that nothing remains to be done.
	Done Ack = iota
	// Persist means that the volume's commits must be on the local disk.
	Persist
	// Replicate is Persist, and with remote durability the commits must also be pushed.
	Replicate
	// SyncFile means that the side file itself must be synced, like any other side file.
	SyncFile
)

// The tracker refuses an event with an error that wraps one of these.
var (
	// ErrBusy refuses an event that would damage a transaction of SQLite's.
	ErrBusy = errors.New("the database is in use")
	// ErrStale refuses an event on a file that has been replaced.
	ErrStale = errors.New("the database was replaced")
	// ErrWithheld refuses an event that needs all of the file's content to be committed.
	ErrWithheld = errors.New("the file's content is held back")
)
