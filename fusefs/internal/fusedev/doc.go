// Package fusedev is a mount's connection to the kernel: it mounts, carries
// requests to go-fuse's protocol layer and replies back, and sends notices.
//
// It stands in for go-fuse's own server, which keeps several threads asleep on
// the device and wakes one for each request. A database makes its requests one
// after another, and those wake-ups cost it more than the work does.
package fusedev
