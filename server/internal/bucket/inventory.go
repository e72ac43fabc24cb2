package server

import (
	"context"
	"strings"
	"time"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// An inventory is a listing of all that lies under a volume's prefix. Its lists
// have the newest first.
type inventory struct {
	id graft.VolumeID
	// described says that the volume's own object is there.
	described bool
	floors    []listed[uint64]
	log       []listed[graft.LSN]
	roots     []listed[format.RootRef]
	// modified is when the last of them was written.
	modified time.Time
}

type listed[T any] struct {
	objstore.Object
	name T
}

// takeInventory passes over keys that are none of ours.
func (s *Server) takeInventory(ctx context.Context, id graft.VolumeID) (*inventory, error) {
	inv := &inventory{id: id}
	floors, log, index := format.FloorPrefix(id), format.LogPrefix(id), format.IndexPrefix(id)
	for object, err := range s.store.List(ctx, format.VolumePrefix(id), 0) {
		if err != nil {
			return nil, err
		}
		if object.Modified.After(inv.modified) {
			inv.modified = object.Modified
		}
		switch key := object.Key; {
		case strings.HasPrefix(key, log):
			if lsn, err := format.ParseNumber(key, log); err == nil {
				inv.log = append(inv.log, listed[graft.LSN]{object, graft.LSN(lsn)})
			}
		case strings.HasPrefix(key, index):
			if ref, err := format.ParseRootKey(id, key); err == nil {
				inv.roots = append(inv.roots, listed[format.RootRef]{object, ref})
			}
		case strings.HasPrefix(key, floors):
			if n, err := format.ParseNumber(key, floors); err == nil {
				inv.floors = append(inv.floors, listed[uint64]{object, n})
			}
		case key == format.VolumeKey(id):
			inv.described = true
		}
	}
	return inv, nil
}

// floor returns the number of the newest floor.
func (inv *inventory) floor() uint64 {
	if len(inv.floors) == 0 {
		return 0
	}
	return inv.floors[0].name
}

// head returns the newest commit of which there is a trace.
func (inv *inventory) head() (head graft.LSN) {
	if len(inv.log) > 0 {
		head = inv.log[0].name
	}
	for _, root := range inv.roots {
		head = max(head, root.name.LSN)
	}
	return head
}

func (inv *inventory) hasRoot(ref format.RootRef) bool {
	for _, root := range inv.roots {
		if root.name == ref {
			return true
		}
	}
	return false
}

// unfinishedFork reports whether this is no more than a fork writes before its
// volume's object.
func (inv *inventory) unfinishedFork() bool {
	return !inv.described && len(inv.floors) == 0 && inv.head() <= 1 && len(inv.roots) >= len(inv.log)
}

// keeps reports whether a floor needs a root. Those under a later floor belong
// to a checkpoint that is at work, or died; the next one will make them valid.
func keeps(floor *format.Floor, root format.RootRef) bool {
	return root.Floor >= floor.Number && root.LSN >= floor.Snapshot.LSN
}
