//go:build linux

package fusefs

import "graft/fusefs/internal/fusedev"

// AbortIfKilled aborts the FUSE connections of a process that was killed and
// cannot end because it waits for its own mount. The mounts stay, and fail every
// request. The process is given by its directory in /proc.
func AbortIfKilled(process string) error { return fusedev.AbortIfKilled(process) }
