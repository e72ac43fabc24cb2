// Package remote defines [Remote], the interface to the place where volumes are stored.
// Package server implements it on a directory or a bucket. Package httpremote
// implements it as a client of a Graft server. Package dial picks one of the two from a
// URL.
//
// This package is not offered to other programs, and may change at any time. Use
// graft/remote/lite instead.
//
// # Writing
//
// A client writes in two steps. [Pagestore.WritePages] uploads pages into segments,
// which changes no volume. [Metastore.Commit] then appends a commit that refers to
// those segments. The commit succeeds only if the snapshot that it is based on is still
// the newest, so every volume has one linear history.
//
// # Reading
//
// [Metastore.PullGraft] returns a graft: the set of pages that differ between a
// snapshot that the client has and a newer one. [Pagestore.ReadPages] downloads pages
// of a snapshot, which a client can put off until it needs them.
//
// # Dropping history
//
// The floor of a volume is its oldest commit that is still kept. A checkpoint raises
// the floor. Garbage collection then deletes the objects that only the dropped commits
// needed.
//
// # Rules for all calls
//
//   - Calls are safe for concurrent use.
//   - A call times out when it makes no progress, and retries briefly before it fails
//     with graft.ErrUnavailable. The caller decides whether to wait out a longer
//     outage.
//   - Errors wrap the kinds of error in package graft.
//   - Bitmaps hold page indexes. A call does not change or keep the bitmaps that it is
//     given, and the caller owns the bitmaps that it gets back.
package remote
