package fusefs

// An UnmountMode says what an unmount does about programs that still use the mount.
type UnmountMode int

// The ways to unmount.
const (
	// IfUnused fails while a program has a file open, or has its working directory
	// in the mount.
	IfUnused UnmountMode = iota
	// IfClosed fails while a program has a file open.
	IfClosed
	// KeepDeadMount cuts off the programs that have files open. If there are any, the
	// mount stays in place and fails every request, so that they cannot create a new
	// file in the directory beneath it.
	KeepDeadMount
	// Detach cuts off those programs, and frees the path.
	Detach
)
