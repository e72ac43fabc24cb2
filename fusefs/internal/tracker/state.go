package tracker

import "errors"

// A State says what governs the volume's file.
type State int

const (
	// Plain has no journal or WAL in effect. An fsync or a close commits.
	Plain State = iota
	// Journaling has a connection in a transaction with a rollback journal. The
	// journal's end commits.
	Journaling
	// Hot has the journal of a writer that is gone. Its transaction never commits.
	Hot
	// Following has a connection that uses a WAL. Each of its transactions commits.
	Following
	// Orphaned has a WAL that no connection uses. The volume has all of it.
	Orphaned
	// Unrecovered has a journal or a WAL that does not continue the last commit.
	// Nothing commits until SQLite has applied it, or it is gone.
	Unrecovered
	// Held has writes that may be half a transaction. Nothing commits until
	// they are undone, replaced or vouched for.
	Held
)

func (s State) String() string {
	return [...]string{"plain", "journaling", "hot", "following", "orphaned", "unrecovered", "held"}[s]
}

// A mode is a state, less what the open handles tell.
type mode int

const (
	plainMode   mode = iota
	journalMode      // Journaling or Hot
	walMode          // Following or Orphaned
	unrecoveredMode
	heldMode
)

// State returns the state as of the last event.
func (t *Tracker) State() State {
	switch t.mode {
	case journalMode:
		if t.connected(Journal) || t.txn.writer.seemsAlive() {
			return Journaling
		}
		return Hot
	case walMode:
		if t.connected(WAL) {
			return Following
		}
		return Orphaned
	case unrecoveredMode:
		return Unrecovered
	case heldMode:
		return Held
	default:
		return Plain
	}
}

// An Ack is what must yet be done before an event's caller is told of success.
// It needs nothing of the tracker, so other events may go on meanwhile.
type Ack int

const (
	// Done needs nothing.
	Done Ack = iota
	// Persist needs the volume's commits on the local disk.
	Persist
	// Replicate needs that too, and with remote durability the push.
	Replicate
	// SyncFile needs the side file itself synced, as for any other side file.
	SyncFile
)

// The tracker's refusals. Errors wrap them with the cause.
var (
	// ErrBusy is an event that would spoil a transaction of SQLite's.
	ErrBusy = errors.New("the database is in use")
	// ErrStale is an event on a file that has been replaced.
	ErrStale = errors.New("the database was replaced")
	// ErrWithheld is an event that needs the volume to have all that the file has.
	ErrWithheld = errors.New("the file's content is held back")
)
