// Package fusefs serves a volume as a file through FUSE. It decides when what
// programs write is committed, and when a pull may change what they read.
//
// The process that serves a mount never touches a path inside it: a thread
// that waits for its own process cannot be killed. What must go through the
// mount is left to a child process.
package fusefs

import "log/slog"

// Options set up a mount.
type Options struct {
	// Path is an absolute path with no symbolic link. A directory gets the
	// volume's file, and side files; a regular file becomes the volume.
	Path string
	// Name is the name of the volume's file in a directory. The default is "data".
	Name string

	ReadOnly bool
	// RemoteDurability makes fsync wait for the remote.
	RemoteDurability bool
	AllowOther       bool
	NoPassthrough    bool
	NoExec           bool
	Ownership        Ownership

	Logger *slog.Logger
}

// Ownership says whose the volume's file is. What is nil stays as the last
// mount left it.
type Ownership struct {
	UID, GID, Mode *uint32
}
