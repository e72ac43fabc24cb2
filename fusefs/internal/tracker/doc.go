// Package tracker decides when the writes to a volume's file become a commit. It
// knows nothing of FUSE: a mount reports events to it, and reads the file
// through it. docs/tracker.md lists the states and their transitions.
//
// A commit needs evidence that the file is consistent. For most programs, the
// evidence is an fsync or a close. For SQLite, it is the end of a rollback
// journal or a commit frame in a WAL. Without evidence, programs still read what
// they wrote, but the volume stays at its last commit. No decision depends on a
// process id.
//
// Events must arrive one at a time, in the order in which they happened. A
// method may run concurrently with events only if its comment says so.
//
// # Terms
//
//   - A connection is SQLite, as opposed to any other program that opens the same
//     files. What another program wrote to a journal or WAL, for example while it
//     restored a backup, is foreign.
//   - A scan reads the journal, the WAL and the wal-index to find out what SQLite
//     has done. Scans are needed because the kernel may serve writes to these
//     files without the mount, so those writes are not events.
//   - A transaction in a WAL is published once the wal-index covers it, which
//     makes it visible to other connections.
//   - A generation of a WAL lasts from one header to the next. SQLite starts a new
//     generation after a complete WAL checkpoint.
//   - Content is withheld while the file has it but it must not be committed. The
//     draft is the file in which withheld content survives a restart.
//   - Preallocated space is the part of the file after the database's last page.
//
// # Parts
//
// [Tracker] receives each event and routes it (event_*.go). A stateMachine holds
// the current mode and makes every transition (machine_*.go). Both work on these
// parts. Each owns its state, and none holds a pointer to either of the two. The one
// call back is sideFiles.onValidHeader.
//
//	databaseFile     what programs read: the volume plus overrides     file*.go
//	handleSet        the open handles of the database                  handle*.go
//	sideFiles        the journal, the WAL and the wal-index as files   sidefiles.go
//	pendingCommit    writes made with no journal or WAL in effect      pending*.go
//	rollbackJournal  the transaction of a rollback journal             journal*.go
//	walState         the WAL whose transactions are being committed    wal*.go
//	withheldContent  content that is withheld, and its draft           withheld.go
//
// Because events are serialized, the parts need no locks for them. The two
// mutexes in this package (walOverlay.mu and recentOwners.mu) serve concurrent
// reads and flushes, and no other lock is taken while either is held.
package tracker
