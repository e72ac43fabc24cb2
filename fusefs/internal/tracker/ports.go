package tracker

import (
	"io"

	"github.com/RoaringBitmap/roaring/v2"
)

// A Volume is a sequence of commits with one open transaction on top. Reads and Length
// include the open transaction.
type Volume interface {
	io.ReaderAt
	io.WriterAt
	Length() int64
	Truncate(length int64) error
	Punch(offset, length int64) error

	// Uncommitted reports whether the open transaction has changed anything.
	Uncommitted() bool
	// UncommittedPages returns the 4 KiB pages that the open transaction has changed.
	UncommittedPages() *roaring.Bitmap

	// Commit commits the open transaction, and stores the note with the commit. If the
	// transaction is empty, Commit only replaces the newest commit's note, or does nothing
	// if note is nil.
	Commit(note []byte) error
	// Prepare is like Commit, but the commit stays invisible until Decide. If the daemon
	// crashes before Decide, the commit is kept.
	Prepare(note []byte) error
	// Decide keeps or drops the prepared commit, if there is one.
	Decide(commit bool) error
	// Rollback drops the open transaction.
	Rollback()
	// Persist makes the commits survive a power cut.
	Persist() error

	// Note returns the note of the newest commit.
	Note() []byte
	// Commits returns how many commits this client has made.
	Commits() uint64
	// View pins the newest commit.
	View() View
}

// A View reads one commit of a volume, and is not affected by later commits.
type View interface {
	io.ReaderAt
	Length() int64
	// Changed returns the 4 KiB pages that later commits have changed.
	Changed() *roaring.Bitmap
	Close()
}

// A Kind names one of the files that make up a SQLite database.
type Kind int

// Database is the volume's file. The others are side files that are named after it:
// the rollback journal, the write-ahead log and the wal-index.
const (
	Database Kind = iota
	Journal
	WAL
	WALIndex
	kinds
)

// Suffix returns what SQLite adds to the database's name.
func (k Kind) Suffix() string { return [kinds]string{"", "-journal", "-wal", "-shm"}[k] }

// SideKinds are the kinds other than Database.
var SideKinds = [...]Kind{Journal, WAL, WALIndex}

// A File is a side file, or one of the tracker's private files.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}

// Journals gives access to the side files that have SQLite's names.
type Journals interface {
	// Open fails with fs.ErrNotExist if no file has the name.
	Open(Kind) (File, error)
	// Remove unlinks the name. Programs that have the file open keep it.
	Remove(Kind) error
	// SlowIndex reports whether reading the wal-index is too slow to do during an fsync.
	SlowIndex() bool

	// RevokeWAL removes the WAL of an earlier mount, and stops programs that still have it
	// open from writing to it. It calls read one or more times, and the last call sees
	// everything that those programs wrote. If the first call fails, the WAL stays.
	RevokeWAL(read func(File) error) error
	// SetAside saves a copy of a WAL that cannot be applied, where the user can find it.
	SetAside(wal File) error
}

// A Store keeps the tracker's private files, which programs do not see.
type Store interface {
	// Temp returns an empty file that has no name.
	Temp() (File, error)

	// OpenDraft fails with fs.ErrNotExist if there is no draft.
	OpenDraft() (File, error)
	// WriteDraft replaces the draft atomically. Once it returns, the draft and the
	// directory entries of the journals survive a power cut.
	WriteDraft(content func(io.Writer) error) error
	// RemoveDraft removes the draft durably.
	RemoveDraft() error
}

// Options set up a tracker.
type Options struct {
	Volume   Volume
	Journals Journals
	Store    Store

	// ReadOnly is true if the database is never opened for writing.
	ReadOnly bool
	// RemoteDurability is true if an fsync must wait for the remote.
	RemoteDurability bool
	// Rebooted is true if the machine has restarted since the last mount.
	Rebooted bool
	// HotJournalOutside reports whether the file has a hot rollback journal outside the
	// mount, as the file of a single-file mount can. It may be nil.
	HotJournalOutside func() (bool, error)
}
