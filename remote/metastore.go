package remote

import (
	"context"

	"graft"
)

// A Metastore names volumes and orders their commits.
//
// The caller picks the id of every volume and commit that it creates. So if a response
// is lost, the caller can repeat the call: the metastore recognizes the id, and returns
// the result of the first call.
type Metastore interface {
	// Create makes an empty volume. The name may be empty; a name that another volume has
	// is graft.ErrExists.
	Create(ctx context.Context, id graft.VolumeID, name string) (Volume, error)

	// Lookup finds a volume by its id or its name.
	Lookup(ctx context.Context, idOrName string) (Volume, error)

	// List returns the volumes that are not deleted, sorted by name and then by id.
	List(ctx context.Context) ([]Listing, error)

	// Snapshot returns the volume's snapshot at a point. For a point before the floor it
	// fails with a *graft.FloorError, and for a commit that does not exist yet with
	// graft.ErrNotFound.
	Snapshot(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.Snapshot, error)

	// PullGraft returns which pages have changed since req.From. It works even if req.From
	// is older than the floor. If req.From is not part of this volume's history, it fails
	// with graft.ErrDiverged.
	PullGraft(ctx context.Context, req PullRequest) (Graft, error)

	// PullCommits returns the commits from first to last inclusive, oldest first. A zero
	// first means the floor, and a zero last means the newest commit.
	PullCommits(ctx context.Context, volume graft.VolumeID, first, last graft.LSN) ([]Commit, error)

	// Commit appends a commit to the volume's log, and returns the new snapshot once the
	// commit is durable. It fails with graft.ErrConflict if another commit already follows
	// req.Base. Repeating a request that took effect is no conflict: it returns the same
	// snapshot again.
	Commit(ctx context.Context, req CommitRequest) (graft.Snapshot, error)

	// Successor returns the snapshot of the commit that follows base, or base itself if no
	// commit follows yet. A client that never got the response to a Commit compares that
	// snapshot's commit id with its own, to learn whether its commit took effect.
	//
	// Below the floor, the remote remembers only each client's last commit. If the
	// successor is below the floor and is not known to be this client's, Successor fails
	// with graft.ErrConflict.
	Successor(ctx context.Context, base graft.Snapshot, client ClientID) (graft.Snapshot, error)

	// Fork makes a new volume that shares its parent's pages, and returns it with its
	// first snapshot.
	//
	// A repeated call with the same req.ID returns the fork that the first call made, even
	// if only one of the two calls forks from LSN 0. If the first call died halfway and
	// garbage collection has removed its remains, the id cannot be used again, and Fork
	// fails with graft.ErrDeleted.
	Fork(ctx context.Context, req ForkRequest) (Volume, graft.Snapshot, error)

	// Restore appends a commit that has the content of an earlier commit. It copies no
	// pages. Conflicts and repeated requests work as they do for Commit.
	Restore(ctx context.Context, req RestoreRequest) (graft.Snapshot, error)

	// Delete ends the volume's history and frees its name. Forks of the volume are not
	// affected.
	Delete(ctx context.Context, volume graft.VolumeID, client ClientID) error
}
