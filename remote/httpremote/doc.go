// Package httpremote implements remote.Remote as the HTTP client of a Graft server.
// Package wire defines the protocol, and package server/httpapi is the other end.
//
// This package is not offered to other programs, and may change at any time. Use
// graft/remote/lite instead.
package httpremote
