//go:build !linux

package fusefs

import (
	"fmt"
	"log/slog"

	"graft"
	"graft/replica"
)

var errNotLinux = fmt.Errorf("%w: mounting needs Linux", graft.ErrUnsupported)

// A Mount cannot be made on this system. This file lets the commands that need no
// mount build on other systems than Linux.
type Mount struct{}

// HelperMain does nothing.
func HelperMain() {}

// PrepareMountPoint fails.
func PrepareMountPoint(string) error { return errNotLinux }

// IsLiveMount reports false.
func IsLiveMount(string) bool { return false }

// New fails.
func New(*replica.Volume, Options) (*Mount, error) { return nil, errNotLinux }

// UnmountedHost returns no host.
func UnmountedHost(*replica.Volume) replica.Host { return nil }

// WhileUnmounted runs work. Nothing can have been mounted.
func WhileUnmounted(_ *replica.Volume, _ *slog.Logger, work func() error) error { return work() }

// MayMerge reports false.
func MayMerge(*replica.Volume) bool { return false }

// Path is never called.
func (*Mount) Path() string { return "" }

// File is never called.
func (*Mount) File() string { return "" }

// Detached is never called.
func (*Mount) Detached() bool { return false }

// Done is never called.
func (*Mount) Done() <-chan struct{} { return nil }

// Unmount is never called.
func (*Mount) Unmount(UnmountMode) (string, error) { return "", errNotLinux }
