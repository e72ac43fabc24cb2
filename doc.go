// Package graft defines the types that every part of Graft shares: ids, snapshots and
// the kinds of error.
//
// A volume is a sparse array of pages with an exact length in bytes. Its history is one
// sequence of commits, stored in a remote: a directory, an S3 bucket or a Graft server.
// To read and write volumes from a program, use package graft/remote/lite.
//
// This package and graft/remote/lite are the only packages that are offered to other
// programs. Every other package in the module is part of the graft command, and may
// change at any time.
package graft
