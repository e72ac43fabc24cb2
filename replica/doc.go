// Package replica is one client's state: the local commits of its volumes, the
// pages that it has fetched, and their exchange with a remote. It knows nothing
// of FUSE.
//
// This package is not a public API, and may change at any time. Only the packages
// graft and graft/remote/lite are offered to other programs.
//
// A Store holds the volumes of one data directory. A Volume only forwards each
// call to the part that owns the state concerned; its declaration lists the parts
// and the lock order. docs/replica.md describes the design, and
// docs/local-format.md the files on disk.
package replica
