package fusefs

import "log/slog"

// Options set up a mount.
type Options struct {
	// Path is the mount point: an absolute path with no symbolic link. If it is a
	// directory, the mount has the volume's file and side files. If it is a regular
	// file, the mount is the volume's file alone.
	Path string
	// Name is the name of the volume's file in a directory. The default is "data".
	Name string

	// ReadOnly refuses changes to the volume's file. Side files stay writable.
	ReadOnly bool
	// RemoteDurability makes fsync wait until the remote has the commit. The other
	// requests that commit durably wait too: SQLite's unlink or truncation of its
	// journal, and a rename over the file.
	RemoteDurability bool
	// AllowOther lets users other than the daemon's into the mount.
	AllowOther bool
	// NoPassthrough makes the daemon serve the reads and writes of SQLite's side
	// files, even where the kernel could do them itself.
	NoPassthrough bool
	// NoExec forbids running the mount's files as programs.
	NoExec    bool
	Ownership Ownership

	Logger *slog.Logger
}

// Ownership sets the owner, group and mode of the volume's file. A nil field keeps
// the value from the last mount.
type Ownership struct {
	UID, GID, Mode *uint32
}
