// Package fusefs serves a volume as a file through FUSE. It tells the tracker what
// programs do, so that their writes are committed, and it chooses the moment at
// which a pull may change what they read. docs/mount.md describes its parts.
//
// Only the packages graft and graft/remote/lite are offered to other programs.
// This package is part of the graft command, and may change at any time.
//
// The process that serves a mount never touches a path inside it, because a thread
// that waits for its own process cannot be killed. A child process, the helper,
// does everything that must go through the mount.
package fusefs
