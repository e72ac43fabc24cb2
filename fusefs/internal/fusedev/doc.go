// Package fusedev is a mount's connection to the kernel. It mounts the file system, passes
// requests to go-fuse's protocol layer, writes the replies, and sends notifications that
// invalidate the kernel's caches.
//
// It replaces go-fuse's own server, which keeps several threads asleep on the device and
// wakes one for each request. A database makes its requests one after another, so those
// wake-ups would cost more than the work itself. Here one goroutine normally reads and
// answers all requests (readerpool.go), and polls briefly for the next one before it
// sleeps (spin.go).
//
// The package also handles kills: it detects a caller that is killed while it waits
// (caller.go), and aborts the connections of a killed daemon (killed.go).
package fusedev
