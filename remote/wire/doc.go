// Package wire is the protocol between a Graft server and its clients: the messages
// (generated from api.proto), their conversion to and from the types of package remote,
// their size limits, and the encoding of errors.
//
// This package is not offered to other programs, and its Go API may change at any time.
// Use graft/remote/lite instead.
package wire
