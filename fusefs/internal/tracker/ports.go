package tracker

import (
	"io"

	"github.com/RoaringBitmap/roaring/v2"
)

// A Volume is a sequence of commits, and one open transaction on top of them.
// Reads and the length include that transaction.
type Volume interface {
	io.ReaderAt
	io.WriterAt
	Length() int64
	Truncate(length int64) error
	Punch(offset, length int64) error

	// Uncommitted reports whether the open transaction has changed anything.
	Uncommitted() bool
	// UncommittedPages returns the 4 KiB pages that it has changed.
	UncommittedPages() *roaring.Bitmap

	// Commit ends the open transaction, and keeps the note with the commit. If
	// the transaction is empty, it only replaces the note, unless that is nil.
	Commit(note []byte) error
	// Prepare is a commit that nobody sees until Decide. After a crash it counts.
	Prepare(note []byte) error
	Decide(commit bool) error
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

// A View is one commit of a volume, whatever is committed later.
type View interface {
	io.ReaderAt
	Length() int64
	// Changed returns the 4 KiB pages that later commits have changed.
	Changed() *roaring.Bitmap
	Close()
}

// A Kind is one of the files that SQLite uses.
type Kind int

// The volume's file, and the three side files that are named after it.
const (
	Database Kind = iota
	Journal
	WAL
	Index
	kinds
)

// Suffix returns what SQLite adds to the database's name.
func (k Kind) Suffix() string { return [kinds]string{"", "-journal", "-wal", "-shm"}[k] }

// SideKinds are the kinds other than Database.
var SideKinds = [...]Kind{Journal, WAL, Index}

// A File is a side file or a file of the tracker's own.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}

// Journals are the side files with SQLite's names.
type Journals interface {
	// Open fails with fs.ErrNotExist if the name is free.
	Open(Kind) (File, error)
	// Remove unlinks the name. Programs that have the file open keep it.
	Remove(Kind) error
	// SlowIndex reports whether reading the wal-index takes long.
	SlowIndex() bool

	// SeizeWAL removes the WAL of an earlier mount, and keeps programs that
	// still have it open from writing to it. The last call of read sees all
	// that they wrote. If the first call fails, the WAL stays.
	SeizeWAL(read func(File) error) error
	// SetAside keeps a copy of a WAL where a person can find it.
	SetAside(wal File) error
}

// A Store has the tracker's own files, which programs do not see.
type Store interface {
	// Temp returns an empty file that has no name.
	Temp() (File, error)

	// OpenDraft fails with fs.ErrNotExist if there is none.
	OpenDraft() (File, error)
	// WriteDraft replaces the draft in one step. When it returns, the draft and
	// the names of the journals will survive a power cut.
	WriteDraft(content func(io.Writer) error) error
	// RemoveDraft removes the draft durably.
	RemoveDraft() error
}

// Options set up a tracker.
type Options struct {
	Volume   Volume
	Journals Journals
	Store    Store

	// ReadOnly says that the database is never opened for writing.
	ReadOnly bool
	// RemoteDurability says that an fsync must wait for the remote.
	RemoteDurability bool
	// Rebooted says that the machine has restarted since the last mount.
	Rebooted bool
	// HotJournalOutside reports whether a rollback journal that is none of
	// Journals belongs to the file. It may be nil.
	HotJournalOutside func() (bool, error)
}
