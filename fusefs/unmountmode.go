package fusefs

// An Ending says what an unmount does about programs that still use the mount.
type Ending int

// The endings.
const (
	// IfUnused fails while a program has a file open, or works in the directory.
	IfUnused Ending = iota
	// IfClosed fails while a program has a file open.
	IfClosed
	// LeaveDead cuts such programs off. The mount then stays, and fails every
	// request, so that none of them makes a new file in the directory beneath.
	LeaveDead
	// Detach cuts them off, and frees the path.
	Detach
)
