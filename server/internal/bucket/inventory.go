package bucket

import (
	"context"
	"strings"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// VolumeIDs lists the volumes that have any object in the store. That includes
// deleted volumes and unfinished forks.
func (b *Bucket) VolumeIDs(ctx context.Context) ([]graft.VolumeID, error) {
	var ids []graft.VolumeID
	for folder, err := range b.store.Folders(ctx, format.VolumesPrefix) {
		if err != nil {
			return nil, err
		}
		if id, err := graft.ParseVolumeID(folder); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// An Inventory is a listing of all objects under a volume's prefix. Its lists have
// the newest first.
type Inventory struct {
	ID     graft.VolumeID
	Floors []Listed[uint64]
	Log    []Listed[graft.LSN]
	Roots  []Listed[format.RootRef]
	// Modified is when the last of the objects was written.
	Modified time.Time

	hasVolumeObject bool
}

// A Listed is an object with the number or reference that its key stands for.
type Listed[T any] struct {
	objstore.Object
	Ref T
}

// TakeInventory lists a volume's objects. It skips keys that Graft did not write.
func (b *Bucket) TakeInventory(ctx context.Context, id graft.VolumeID) (*Inventory, error) {
	inv := &Inventory{ID: id}
	floors := format.FloorPrefix(id)
	log := format.LogPrefix(id)
	index := format.IndexPrefix(id)
	for object, err := range b.List(ctx, format.VolumePrefix(id)) {
		if err != nil {
			return nil, err
		}
		if object.Modified.After(inv.Modified) {
			inv.Modified = object.Modified
		}
		switch key := object.Key; {
		case strings.HasPrefix(key, log):
			if lsn, err := format.ParseNumber(key, log); err == nil {
				inv.Log = append(inv.Log, Listed[graft.LSN]{object, graft.LSN(lsn)})
			}
		case strings.HasPrefix(key, index):
			if ref, err := format.ParseRootKey(id, key); err == nil {
				inv.Roots = append(inv.Roots, Listed[format.RootRef]{object, ref})
			}
		case strings.HasPrefix(key, floors):
			if n, err := format.ParseNumber(key, floors); err == nil {
				inv.Floors = append(inv.Floors, Listed[uint64]{object, n})
			}
		case key == format.VolumeKey(id):
			inv.hasVolumeObject = true
		}
	}
	return inv, nil
}

// NewestFloor returns the number of the newest floor, or 0.
func (inv *Inventory) NewestFloor() uint64 {
	if len(inv.Floors) == 0 {
		return 0
	}
	return inv.Floors[0].Ref
}

// Head returns the highest LSN of any listed commit or root.
func (inv *Inventory) Head() (head graft.LSN) {
	if len(inv.Log) > 0 {
		head = inv.Log[0].Ref
	}
	for _, root := range inv.Roots {
		head = max(head, root.Ref.LSN)
	}
	return head
}

// HasRoot reports whether that root was listed.
func (inv *Inventory) HasRoot(ref format.RootRef) bool {
	for _, root := range inv.Roots {
		if root.Ref == ref {
			return true
		}
	}
	return false
}

// IsUnfinishedFork reports whether the inventory has at most the objects that a fork
// writes before its volume object: a root, and then commit 1. That is also true of
// an empty inventory.
func (inv *Inventory) IsUnfinishedFork() bool {
	return !inv.hasVolumeObject && len(inv.Floors) == 0 && inv.Head() <= 1 && len(inv.Roots) >= len(inv.Log)
}
