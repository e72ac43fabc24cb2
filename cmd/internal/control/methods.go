package control

import (
	"time"

	"graft"
	"graft/remote"
	"graft/remote/transfer"
)

// A Method is the name of a call that the daemon serves. The JSON names of the fields
// of its request and response are part of the protocol, so a field that is renamed
// needs a tag with the name that it has on the wire.
type Method[Request, Response any] string

// None is the request or response of a method that needs none.
type None struct{}

// The daemon's methods.
const (
	// Find returns the local volume that a query matches, or nil.
	Find Method[Query, *LocalVolume] = "find"
	// Statuses returns the status of one volume, or of all if the request is nil.
	Statuses Method[*Ref, []Status] = "status"
	// SetCacheSize sets the limit of the page cache, in bytes.
	SetCacheSize Method[int64, None] = "cache-size"

	// Mount serves a volume at a path.
	Mount Method[MountRequest, LocalVolume] = "mount"
	// UndoMount undoes a Mount whose result the command cannot see.
	UndoMount Method[Ref, None] = "retract"
	// Unmount commits and unmounts. It does not push.
	Unmount Method[UnmountRequest, None] = "unmount"
	// AwaitUnmount waits until the volume is unmounted. It returns the volume that the
	// mount served last, which is a different one after `graft resolve --fork`.
	AwaitUnmount Method[Ref, Ref] = "await-unmount"

	// Push returns the remote commit that includes the local commits.
	Push Method[PushRequest, graft.LSN] = "push"
	// Pull returns the remote commit that the file shows afterwards.
	Pull Method[PullRequest, graft.LSN] = "pull"
	// Resolve ends a conflict.
	Resolve Method[ResolveRequest, Resolved] = "resolve"

	// Replace commits a restore or an import while this client's writers wait.
	Replace Method[ReplaceRequest, graft.Snapshot] = "replace"
	// BeginImport prepares the daemon to cache the pages of an import. Calls of Stage
	// and then Replace follow on the same connection.
	BeginImport Method[ImportRequest, None] = "begin-import"
	// Stage hands over the pages with the given indexes, whose bytes are in the scratch
	// file. It returns whether the cache has room for more.
	Stage Method[[]uint32, bool] = "stage"

	// Hydrate fetches every page of a volume, and protects the pages from eviction.
	Hydrate Method[HydrateRequest, Status] = "hydrate"
	// Dehydrate undoes Hydrate.
	Dehydrate Method[Ref, None] = "release"
	// Verify checks the local pages, and repairs damaged ones from the remote.
	Verify Method[Access, Verified] = "verify"
	// Forget drops the local copy of a deleted volume, as soon as it is not mounted.
	Forget Method[Ref, None] = "forget"
	// Stop unmounts everything and ends the daemon.
	Stop Method[None, None] = "stop"
)

// An Endpoint is the URL of a remote, with the credentials for it.
type Endpoint struct {
	URL         string
	Credentials remote.Credentials
}

// A Query asks which local volume a VOLUME argument means.
type Query struct {
	// IDOrName is the argument, if it has the form of an id or a name.
	IDOrName string `json:"Word"`
	// Path is the argument as a resolved path.
	Path string
	// URL, if set, prefers a volume of that remote.
	URL string
	// Mounted prefers a mount with --at to the ordinary copy, if that is not mounted.
	Mounted bool
	// Imported also finds a copy that only caches an import, if nothing else matches.
	Imported bool
}

// A Ref names one of the daemon's volumes.
type Ref struct {
	ID graft.VolumeID
	// FixedMountpoint is the mount point of a mount with --at. It is empty for the ordinary copy.
	FixedMountpoint string `json:"Past"`
}

// An Access is a local volume, with the remote and credentials that the command
// uses for it. These may differ from the ones that the daemon has saved.
type Access struct {
	Ref      Ref
	Endpoint Endpoint
}

// A SyncMode says whether the daemon pushes and pulls a volume in the background.
type SyncMode string

// The sync modes.
const (
	SyncBoth SyncMode = "both"
	SyncPush SyncMode = "push"
	SyncPull SyncMode = "pull"
	SyncOff  SyncMode = "off"
)

// Pushes reports whether the daemon pushes in the background.
func (m SyncMode) Pushes() bool { return m == SyncBoth || m == SyncPush }

// Pulls reports whether the daemon pulls in the background.
func (m SyncMode) Pulls() bool { return m == SyncBoth || m == SyncPull }

// A MountRequest asks for a volume to be served at a path.
type MountRequest struct {
	// Volume is an id or a name.
	Volume string
	// LocalID is the id of the local volume that Volume matches in the same remote, if
	// there is one. It lets the daemon mount by name during an outage.
	LocalID  graft.VolumeID `json:"Known"`
	Endpoint Endpoint
	Create   bool
	// Path exists, and has no symbolic links. The command has checked that, because
	// the daemon must not examine a path that could be inside one of its own mounts.
	Path string
	// UnmountOnHangUp has the daemon unmount when this connection closes.
	UnmountOnHangUp bool `json:"Leased"`
	// RunsProgram says that a program uses the mount until this connection closes. A
	// daemon that receives a signal waits for that before it stops.
	RunsProgram bool `json:"Command"`

	// The remaining fields are the flags of `graft mount`.
	FileName                                                      string
	At                                                            graft.Point
	Sync                                                          SyncMode
	PushInterval, Poll                                            time.Duration
	ReadOnly, RemoteDurability, AllowOther, NoPassthrough, NoExec bool
	// UID, GID and Mode are nil to keep the file's current values.
	UID, GID, Mode *uint32
}

// An UnmountRequest asks for a volume to be unmounted.
type UnmountRequest struct {
	Ref   Ref
	Force bool
	// OpenFiles matters only with Force.
	OpenFiles OpenFiles
}

// OpenFiles says what a forced unmount does while a program has a file open.
type OpenFiles string

// The ways to treat open files.
const (
	// Detach cuts the program off, and frees the mount point.
	Detach OpenFiles = ""
	// FailIfOpen makes the unmount fail.
	FailIfOpen OpenFiles = "spare"
	// KeepDeadMount cuts the program off, and keeps a dead mount at the mount point.
	KeepDeadMount OpenFiles = "leave-dead"
)

// A PushRequest asks for the local commits to be pushed.
type PushRequest struct {
	Access
	// SaveEndpoint saves the endpoint for the volume once the remote has accepted it. Without
	// it, the endpoint serves this call alone, and only if the saved one is refused.
	SaveEndpoint bool `json:"Adopt"`
	// CheckImport pushes nothing. It checks that the remote still has the import that
	// the local copy caches.
	CheckImport bool
	// Timeout limits the whole call. If it is zero, the push gives up only when no
	// byte has moved for a while.
	Timeout time.Duration
}

// A PullRequest asks for the file to show the newest commit, and at least MinLSN.
type PullRequest struct {
	Access
	MinLSN  graft.LSN
	Timeout time.Duration
}

// A ResolveRequest says how to end a conflict. With neither Fork nor Merge, the volume
// is reset to the remote's content.
type ResolveRequest struct {
	Access
	Fork  string
	Merge bool
}

// Resolved names the fork that holds the local commits, if one was made.
type Resolved struct {
	Fork graft.VolumeID
	Name string
}

// A ReplaceRequest asks for a change to be committed to the remote, and applied to
// the local copy.
type ReplaceRequest struct {
	Access
	Change transfer.Change
}

// An ImportRequest begins an import. This client need not have the volume yet.
type ImportRequest struct {
	Volume   remote.Volume
	Endpoint Endpoint
	// Scratch is the name of a file in the data directory. At each call of Stage, the
	// file holds the bytes of the listed pages, one after another.
	Scratch string
}

// A HydrateRequest names the volume to hydrate. This client need not have it yet.
type HydrateRequest struct {
	Volume   remote.Volume
	Endpoint Endpoint
}

// Verified is the outcome of checking the local pages.
type Verified struct {
	// Repaired counts the pages that were repaired from the remote.
	Repaired int `json:"Mended"`
	// Damaged has one line for each damage that remains.
	Damaged []string
}
