package remote

import "graft"

// A Volume holds the properties of a volume that never change.
type Volume struct {
	ID   graft.VolumeID
	Name string
	// Parent is the volume that this volume was forked from, if any.
	Parent graft.VolumeID
	// Owner is set for a fork that was made with a token for another volume. Every token
	// for that volume also works for this fork.
	Owner graft.VolumeID
}

// A Listing is a volume with its newest snapshot.
type Listing struct {
	Volume Volume
	Head   graft.Snapshot
}

// A ForkRequest is the argument of Metastore.Fork.
type ForkRequest struct {
	// From is the snapshot whose content becomes the fork's commit 1. If From is at LSN 0,
	// the fork is empty and has no commit. Such an empty fork can be made even of a
	// deleted volume.
	From graft.Snapshot
	// ID and Name are those of the new volume.
	ID     graft.VolumeID
	Name   string
	Client ClientID
	// Owner becomes the fork's Volume.Owner. A server sets it from the caller's token.
	Owner graft.VolumeID
}
