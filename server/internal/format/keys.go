package format

import (
	"fmt"
	"strconv"
	"strings"

	"graft"
	"graft/remote"
)

// The keys and prefixes that do not depend on a volume.
const (
	StoreKey       = "store"
	VolumesPrefix  = "volumes/"
	PartsPrefix    = "parts/"
	SegmentsPrefix = "segments/"
	MarksPrefix    = "marks/"
	// ClockKey is rewritten to learn the store's time.
	ClockKey = MarksPrefix + "clock"
)

// number formats n so that higher numbers sort first.
func number(n uint64) string { return fmt.Sprintf("%016x", ^n) }

// NumberKey returns the key of a number under prefix.
func NumberKey(prefix string, n uint64) string { return prefix + number(n) }

// ParseNumber reads the number that follows prefix in key.
func ParseNumber(key, prefix string) (uint64, error) {
	inverse, err := strconv.ParseUint(strings.TrimPrefix(key, prefix), 16, 64)
	if err != nil || key != prefix+number(^inverse) {
		return 0, Damaged(key, "no such key belongs in a store")
	}
	return ^inverse, nil
}

// NamePrefix is the prefix of the claims to a name.
func NamePrefix(name string) string { return "names/" + name + "/" }

// NameKey is the key of the nth claim to a name, from 1.
func NameKey(name string, n uint64) string { return NamePrefix(name) + number(n) }

// VolumePrefix is the prefix of the objects that belong to only one volume.
func VolumePrefix(id graft.VolumeID) string { return VolumesPrefix + id.String() + "/" }

// VolumeKey is the key of the object that makes a volume exist.
func VolumeKey(id graft.VolumeID) string { return VolumePrefix(id) + "volume" }

// LogPrefix is the prefix of a volume's commits.
func LogPrefix(id graft.VolumeID) string { return VolumePrefix(id) + "log/" }

// LogKey is the key of a commit.
func LogKey(id graft.VolumeID, lsn graft.LSN) string { return LogPrefix(id) + number(uint64(lsn)) }

// FloorPrefix is the prefix of a volume's floors.
func FloorPrefix(id graft.VolumeID) string { return VolumePrefix(id) + "floor/" }

// FloorKey is the key of a volume's nth floor, from 1.
func FloorKey(id graft.VolumeID, n uint64) string { return FloorPrefix(id) + number(n) }

// IndexPrefix is the prefix of all of a volume's roots.
func IndexPrefix(id graft.VolumeID) string { return VolumePrefix(id) + "index/" }

// RootsPrefix is the prefix of the roots that are valid under one floor.
func RootsPrefix(id graft.VolumeID, floor uint64) string {
	return IndexPrefix(id) + number(floor) + "/"
}

// A RootRef names a root.
type RootRef struct {
	Volume graft.VolumeID
	Floor  uint64
	LSN    graft.LSN
}

// Key returns the root's key.
func (r RootRef) Key() string { return RootsPrefix(r.Volume, r.Floor) + number(uint64(r.LSN)) }

// ParseRootKey is the inverse of RootRef.Key.
func ParseRootKey(id graft.VolumeID, key string) (RootRef, error) {
	folder := key[:max(strings.LastIndexByte(key, '/'), 0)]
	floor, floorErr := ParseNumber(folder, IndexPrefix(id))
	lsn, err := ParseNumber(key, folder+"/")
	if floorErr != nil || err != nil {
		return RootRef{}, Damaged(key, "no such key belongs in a store")
	}
	return RootRef{id, floor, graft.LSN(lsn)}, nil
}

// SegmentKey is the key of a segment.
func SegmentKey(id remote.SegmentID) string { return SegmentsPrefix + id.String() }

// A PartID identifies a part of an index. It has the form of a segment's id, so that the
// marks of both can share one folder.
type PartID remote.SegmentID

// NewPartID returns an id that has never been used.
func NewPartID() PartID { return PartID(remote.NewSegmentID()) }

// PartKey is the key of a part.
func PartKey(id PartID) string { return PartsPrefix + remote.SegmentID(id).String() }

// MarkKey is the key of the garbage collection mark of the segment or part at key.
func MarkKey(key string) string { return MarksPrefix + key[strings.IndexByte(key, '/')+1:] }
