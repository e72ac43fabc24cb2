// Package graft holds the words that every part of Graft shares: ids,
// snapshots and errors.
//
// A volume is a sparse array of pages with an exact length in bytes. Its
// history is one sequence of commits in a remote. To read and write volumes
// from a program, use package graft/remote/lite.
package graft
