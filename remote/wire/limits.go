package wire

import "time"

// A client splits its requests to stay within these limits. A later server may accept
// more, but must never accept less.
const (
	// MaxWritePages is the most pages in one WritePages: 4 MiB.
	MaxWritePages = 1 << 10
	// MaxReadPages is the most pages that one ReadPages asks for: 16 GiB.
	MaxReadPages = 1 << 22
	// A ReadPages may ask for more than MaxReadPages if its set takes at most CompactSet
	// bytes when encoded. The whole range of a large, sparse volume is such a set.
	CompactSet = 1 << 20
)

// Heartbeat is how often a server sends an empty message to show that a call is still
// running.
const Heartbeat = 3 * time.Second
