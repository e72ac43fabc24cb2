//go:build linux

package fusefs

import (
	"graft/fusefs/internal/fusedev"
	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/mountpoint"
)

// The functions in this file need no Mount, and the command's client uses them too.

// HelperMain must be the first call of a program that mounts. If the process was
// started as the helper, HelperMain does not return.
func HelperMain() { helper.Main() }

// PrepareMountPoint returns an error if nothing can be mounted at path, which need not exist.
// It unmounts a Graft mount there whose daemon has died.
func PrepareMountPoint(path string) error { return mountpoint.Prepare(path, attrExpiry) }

// IsLiveMount reports whether this process sees a live Graft mount at path. A process
// that serves mounts must not call it.
func IsLiveMount(path string) bool { return mountpoint.IsLive(path) }

// AbortIfKilled aborts the FUSE connections of a process that was killed and
// cannot exit because it waits for its own mount. The mounts stay, and fail every
// request. The process is given by its directory in /proc.
func AbortIfKilled(process string) error { return fusedev.AbortIfKilled(process) }
