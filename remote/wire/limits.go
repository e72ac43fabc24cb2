// Package wire is the API between a Graft server and its clients: the
// messages, their limits, and the form that errors take on the way.
package wire

import "time"

// The limits that a client splits its work by. A server may raise them, but
// never lower them.
const (
	// MaxWritePages is the most pages in one WritePages: 4 MiB.
	MaxWritePages = 1 << 10
	// MaxReadPages is the most pages that one ReadPages asks for: 16 GiB.
	MaxReadPages = 1 << 22
	// CompactSet is the size in bytes up to which a set may hold more pages
	// than that, as the whole range of a large, sparse volume does.
	CompactSet = 1 << 20
)

// Heartbeat is how often a server shows that a call is still at work.
const Heartbeat = 3 * time.Second
