// Package tracker decides when what programs write to a volume's file becomes a
// commit. It knows nothing of FUSE: a mount tells it of events, and reads the
// file through it.
//
// A commit needs evidence. For most programs that is an fsync or a close. For
// SQLite it is the end of a rollback journal, or a commit frame in a WAL. Where
// the evidence is missing, the file shows what a disk would, the volume stays
// at its last commit, and [Tracker.Withheld] says why. No decision rests on a
// process id. docs/tracker.md has the states and their transitions.
//
// Writes to SQLite's journal, WAL and wal-index are not events, because the
// kernel may make them by itself. The tracker reads those files at the events
// that it does get, and when it is told to [Tracker.Look].
//
// Events must come one at a time, in the order in which they happened. Only the
// methods that say so may be called beside them.
package tracker
