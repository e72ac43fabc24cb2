package control

import (
	"time"

	"graft"
	"graft/remote"
	"graft/remote/transfer"
)

// A Method is a call that the daemon serves.
type Method[Request, Response any] string

// None is the request or response of a method that needs none.
type None struct{}

// The daemon's methods.
const (
	// Find answers nil for a volume that this client does not have.
	Find Method[Query, *Known] = "find"
	// Statuses answers for one volume, or with nil for all.
	Statuses     Method[*Ref, []Status]       = "status"
	SetCacheSize Method[int64, None]          = "cache-size"
	Mount        Method[MountRequest, Known]  = "mount"
	AwaitUnmount Method[Ref, Ref]             = "await-unmount"
	Unmount      Method[UnmountRequest, None] = "unmount"
	// Retract undoes a Mount that the command cannot see.
	Retract Method[Ref, None] = "retract"
	// Push answers with the remote commit that holds the work.
	Push    Method[PushRequest, graft.LSN]   = "push"
	Pull    Method[PullRequest, graft.LSN]   = "pull"
	Resolve Method[ResolveRequest, Resolved] = "resolve"
	// Replace makes a restore or an import while this client's writers wait.
	Replace Method[ReplaceRequest, graft.Snapshot] = "replace"
	// BeginImport readies this client to keep the pages of a Replace that follows
	// on the same connection. Stage brings them, and answers whether more fit.
	BeginImport Method[ImportRequest, None]    = "begin-import"
	Stage       Method[[]uint32, bool]         = "stage"
	Hydrate     Method[HydrateRequest, Status] = "hydrate"
	Release     Method[Ref, None]              = "release"
	Verify      Method[Access, Verified]       = "verify"
	// Forget drops the local copy of a deleted volume, once it is unmounted.
	Forget Method[Ref, None]  = "forget"
	Stop   Method[None, None] = "stop"
)

// An Endpoint is a remote with what it takes to use it.
type Endpoint struct {
	URL         string
	Credentials remote.Credentials
}

// A Query is a VOLUME argument.
type Query struct {
	// Word is set if the argument can be an id or a name.
	Word string
	// Path is the argument as a resolved path.
	Path string
	// URL is the remote that the user gave, if any.
	URL string
	// Mounted prefers a mount of the past to a volume that is not mounted.
	Mounted bool
	// Imported also finds a copy that only caches an import, if nothing else fits.
	Imported bool
}

// A Ref names one of the daemon's volumes.
type Ref struct {
	ID graft.VolumeID
	// Past is the mount point of an --at mount, and empty for the live volume.
	Past string
}

// An Access is a volume, with the remote as the command would use it.
type Access struct {
	Ref      Ref
	Endpoint Endpoint
}

// A SyncMode says what runs in the background.
type SyncMode string

// The sync modes.
const (
	SyncBoth SyncMode = "both"
	SyncPush SyncMode = "push"
	SyncPull SyncMode = "pull"
	SyncOff  SyncMode = "off"
)

// Pushes reports whether commits go to the remote by themselves.
func (m SyncMode) Pushes() bool { return m == SyncBoth || m == SyncPush }

// Pulls reports whether a mount follows the remote by itself.
func (m SyncMode) Pulls() bool { return m == SyncBoth || m == SyncPull }

// A MountRequest asks for a volume to be served at a path.
type MountRequest struct {
	// Volume is an id or a name, and Known what it means to this client.
	Volume   string
	Known    graft.VolumeID
	Endpoint Endpoint
	Create   bool
	// Path exists, and has no symbolic links. The daemon never looks at it.
	Path string
	// Leased ends the mount with the connection that asked for it.
	Leased bool
	// Command says that a program runs on the mount for as long as that connection
	// lasts. A signal stops the daemon only after that.
	Command bool

	FileName                                                      string
	At                                                            graft.Point
	Sync                                                          SyncMode
	PushInterval, Poll                                            time.Duration
	ReadOnly, RemoteDurability, AllowOther, NoPassthrough, NoExec bool
	// UID, GID and Mode are nil where the file is to keep what it has.
	UID, GID, Mode *uint32
}

// An UnmountRequest commits and unmounts. It does not push.
type UnmountRequest struct {
	Ref   Ref
	Force bool
	// OpenFiles restrains Force.
	OpenFiles OpenFiles
}

// OpenFiles says what a forced unmount does while a program has a file open.
type OpenFiles string

// The ways to treat open files.
const (
	Detach    OpenFiles = ""
	Spare     OpenFiles = "spare"
	LeaveDead OpenFiles = "leave-dead"
)

// A PushRequest waits until what is committed is in the remote.
type PushRequest struct {
	Access
	// Adopt keeps the endpoint once the remote has accepted it. Otherwise it
	// is used for this call alone, and only if the kept one is refused.
	Adopt bool
	// CheckImport asks whether the remote still has what the copy has cached of an import.
	CheckImport bool
	// Timeout bounds the whole call. With zero, only a standstill ends it.
	Timeout time.Duration
}

// A PullRequest waits until the file shows the newest commit, or MinLSN.
type PullRequest struct {
	Access
	MinLSN  graft.LSN
	Timeout time.Duration
}

// A ResolveRequest ends a conflict. With neither Fork nor Merge it resets.
type ResolveRequest struct {
	Access
	Fork  string
	Merge bool
}

// Resolved says where the local work went.
type Resolved struct {
	Fork graft.VolumeID
	Name string
}

// A ReplaceRequest commits a change, and has this client show it.
type ReplaceRequest struct {
	Access
	Change transfer.Change
}

// An ImportRequest is for a volume that this client need not have.
type ImportRequest struct {
	Volume   remote.Volume
	Endpoint Endpoint
	// Scratch is the name of a file in the data directory. At each Stage it holds
	// the pages that are listed, one after another.
	Scratch string
}

// A HydrateRequest fetches all of a volume, which this client need not have.
type HydrateRequest struct {
	Volume   remote.Volume
	Endpoint Endpoint
}

// Verified is the outcome of checking the local pages.
type Verified struct {
	Mended  int
	Damaged []string
}
