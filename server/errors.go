package server

import (
	"errors"
	"fmt"

	"graft"
	"graft/server/internal/bucket"
	"graft/server/internal/volume"
)

func conflictError(st *volume.State, base graft.Snapshot) error {
	return fmt.Errorf("%w: volume %s has moved on from commit %d to %d", graft.ErrConflict, base.Volume, base.LSN, st.LSN())
}

func divergedError(snapshot graft.Snapshot) error {
	return fmt.Errorf("%w: volume %s has no commit %d with the id %s; was the store restored or replaced?",
		graft.ErrDiverged, snapshot.Volume, snapshot.LSN, snapshot.Commit)
}

// divergedIfNoVolume turns "no such volume" into graft.ErrDiverged if the client came
// with a snapshot that has commits. The store has then lost history that it once had.
func divergedIfNoVolume(snapshot graft.Snapshot, err error) error {
	if snapshot.LSN > 0 && (bucket.IsNoVolume(err) || errors.Is(err, bucket.ErrNoStore)) {
		return fmt.Errorf("%w: it has no volume %s", graft.ErrDiverged, snapshot.Volume)
	}
	return err
}

// emptyStoreError is for a volume that is looked up in a store with no volumes at all.
func emptyStoreError(idOrName string) error {
	return fmt.Errorf("%w, nor any other; is its URL right?", &bucket.NoVolumeError{IDOrName: idOrName})
}

func idTakenError(id graft.VolumeID) error {
	return fmt.Errorf("%w: another volume has the id %s", graft.ErrExists, id)
}

func nameTakenError(name string) error {
	return fmt.Errorf("%w: the remote has a volume named %s", graft.ErrExists, name)
}
