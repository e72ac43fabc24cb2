package format

import (
	"errors"
	"time"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format/pb"
)

// An Entry is a commit without its extents.
type Entry struct {
	remote.Commit
	Parent graft.CommitID
}

// EmptyEntry stands for commit 0 of a volume, the state before its first commit.
func EmptyEntry(id graft.VolumeID) (e Entry) {
	e.Snapshot.Volume = id
	return e
}

// storedKinds keeps the stored numbers fixed, even if those of package remote change.
var storedKinds = map[remote.CommitKind]pb.Kind{
	remote.KindWrite:   pb.Kind_KIND_WRITE,
	remote.KindImport:  pb.Kind_KIND_IMPORT,
	remote.KindRestore: pb.Kind_KIND_RESTORE,
	remote.KindFork:    pb.Kind_KIND_FORK,
	remote.KindDelete:  pb.Kind_KIND_DELETE,
}

// idBytes returns nil for the zero id, so that the field is not stored.
func idBytes(id [16]byte) []byte {
	if id == [16]byte{} {
		return nil
	}
	return id[:]
}

func (e Entry) encode() *pb.Entry {
	return &pb.Entry{
		Lsn:          uint64(e.Snapshot.LSN),
		Id:           idBytes(e.Snapshot.Commit),
		Parent:       idBytes(e.Parent),
		Kind:         storedKinds[e.Kind],
		Client:       idBytes(e.Client),
		UnixNanos:    e.Time.UnixNano(),
		Length:       uint64(e.Snapshot.Length),
		ChangedPages: e.ChangedPages,
	}
}

var errEntry = errors.New("it describes no valid commit")

func decodeEntry(volume graft.VolumeID, in *pb.Entry) (Entry, error) {
	e := Entry{Commit: remote.Commit{
		Snapshot:     graft.Snapshot{Volume: volume, LSN: graft.LSN(in.GetLsn()), Length: int64(in.GetLength())},
		Time:         time.Unix(0, in.GetUnixNanos()).UTC(),
		ChangedPages: in.GetChangedPages(),
	}}
	err := errors.Join(e.Snapshot.Commit.UnmarshalBinary(in.GetId()),
		e.Parent.UnmarshalBinary(in.GetParent()), e.Client.UnmarshalBinary(in.GetClient()))
	if err != nil || e.Snapshot.LSN == 0 || e.Snapshot.Commit.IsZero() || in.GetLength() > uint64(graft.MaxLength) {
		return Entry{}, errEntry
	}
	for kind, stored := range storedKinds {
		if stored == in.GetKind() {
			e.Kind = kind
			return e, nil
		}
	}
	return Entry{}, errEntry
}

func encodeEntries(entries []Entry) []*pb.Entry {
	out := make([]*pb.Entry, len(entries))
	for i, e := range entries {
		out[i] = e.encode()
	}
	return out
}

func decodeEntries(volume graft.VolumeID, in []*pb.Entry) ([]Entry, error) {
	var entries []Entry
	for _, stored := range in {
		e, err := decodeEntry(volume, stored)
		if err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// A Commit is an entry of a log. Its extents are all the pages that it changes, including
// those that it truncates. A fork's first commit has no extents: they are in its root.
type Commit struct {
	Features
	Entry
	Extents []Extent
}

// NextCommit returns a commit that follows parent. It has no length or extents yet.
// Its time is never before its parent's, so a log can be searched by time.
func NextCommit(parent Entry, id graft.CommitID, client remote.ClientID, kind remote.CommitKind, now time.Time) *Commit {
	c := &Commit{Entry: Entry{Parent: parent.Snapshot.Commit, Commit: remote.Commit{
		Snapshot: graft.Snapshot{Volume: parent.Snapshot.Volume, LSN: parent.Snapshot.LSN + 1, Commit: id},
		Kind:     kind,
		Client:   client,
		Time:     now,
	}}}
	if c.Time.Before(parent.Time) {
		c.Time = parent.Time
	}
	return c
}

// Key returns the commit's key.
func (c *Commit) Key() string { return LogKey(c.Snapshot.Volume, c.Snapshot.LSN) }

// Encode returns the object.
func (c *Commit) Encode() []byte {
	return seal(c.Key(), kindCommit, c.Snapshot.Commit, &pb.Commit{Entry: c.encode(), Extents: encodeExtents(c.Extents)})
}

// DecodeCommit reads the object at LogKey(volume, lsn).
func DecodeCommit(volume graft.VolumeID, lsn graft.LSN, b []byte) (*Commit, error) {
	key := LogKey(volume, lsn)
	var in pb.Commit
	h, err := open(key, kindCommit, b, &in)
	if err != nil {
		return nil, err
	}
	c := &Commit{Features: h.Features}
	c.Entry, err = decodeEntry(volume, in.GetEntry())
	if err != nil || c.Snapshot.LSN != lsn || c.Snapshot.Commit != h.id {
		return nil, Damaged(key, errEntry.Error())
	}
	c.Extents, err = decodeExtents(in.GetExtents())
	if err != nil {
		return nil, Damaged(key, err.Error())
	}
	for _, e := range c.Extents {
		if e.LSN != lsn || e.Content != Hole && e.End > pageset.Count(c.Snapshot.Length) {
			return nil, Damaged(key, errExtents.Error())
		}
	}
	return c, nil
}

// A Floor is the object that a checkpoint writes. The zero Floor stands for a volume
// that has had no checkpoint.
type Floor struct {
	Features
	// Number counts the volume's checkpoints, from 1.
	Number uint64
	// Entry is the oldest commit that is kept.
	Entry
	// Writers has the last commit up to Entry of each recent client.
	Writers []Entry
}

// Keeps reports whether a root is still needed while f is the newest floor. That
// includes the roots under a later floor number. Their checkpoint is still running,
// or it died, and the next checkpoint will make them valid.
func (f *Floor) Keeps(root RootRef) bool {
	return root.Floor >= f.Number && root.LSN >= f.Snapshot.LSN
}

// Key returns the floor's key.
func (f *Floor) Key() string { return FloorKey(f.Snapshot.Volume, f.Number) }

// Encode returns the object.
func (f *Floor) Encode() []byte {
	return seal(f.Key(), kindFloor, f.Snapshot.Commit, &pb.Floor{Entry: f.encode(), Writers: encodeEntries(f.Writers)})
}

// DecodeFloor reads the object at FloorKey(volume, n).
func DecodeFloor(volume graft.VolumeID, n uint64, b []byte) (*Floor, error) {
	key := FloorKey(volume, n)
	var in pb.Floor
	h, err := open(key, kindFloor, b, &in)
	if err != nil {
		return nil, err
	}
	f := &Floor{Features: h.Features, Number: n}
	f.Entry, err = decodeEntry(volume, in.GetEntry())
	if err == nil {
		f.Writers, err = decodeEntries(volume, in.GetWriters())
	}
	if err != nil {
		return nil, Damaged(key, err.Error())
	}
	return f, nil
}
