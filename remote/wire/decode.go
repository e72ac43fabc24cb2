package wire

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"google.golang.org/protobuf/types/known/timestamppb"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
)

// A Decoder converts a peer's messages to values, and checks them. Its methods return
// no errors; the caller decodes all fields and then calls Err once. The zero Decoder is
// ready to use.
type Decoder struct{ firstErr error }

// Err returns the first problem that the Decoder found, wrapped in the given kind of
// error, or nil. Pass graft.ErrInvalid for a request, and graft.ErrDamaged for a
// response.
func (d *Decoder) Err(kind error) error {
	if d.firstErr == nil {
		return nil
	}
	return fmt.Errorf("%w: bad message: %s", kind, d.firstErr.Error())
}

func (d *Decoder) recordError(err error) {
	if d.firstErr == nil {
		d.firstErr = err
	}
}

func (d *Decoder) id(id encoding.BinaryUnmarshaler, b []byte) { d.recordError(id.UnmarshalBinary(b)) }

// VolumeID decodes the id of a volume.
func (d *Decoder) VolumeID(b []byte) (id graft.VolumeID) {
	d.id(&id, b)
	return id
}

// ClientID decodes the id of a client.
func (d *Decoder) ClientID(b []byte) (id remote.ClientID) {
	d.id(&id, b)
	return id
}

// CommitID decodes the id of a commit.
func (d *Decoder) CommitID(b []byte) (id graft.CommitID) {
	d.id(&id, b)
	return id
}

// Volume decodes a volume.
func (d *Decoder) Volume(m *Volume) remote.Volume {
	if len(m.GetId()) == 0 {
		d.recordError(errors.New("no volume"))
	}
	return remote.Volume{
		ID: d.VolumeID(m.GetId()), Name: transport.Printable(m.GetName()),
		Parent: d.VolumeID(m.GetParent()), Owner: d.VolumeID(m.GetOwner()),
	}
}

// Snapshot decodes a snapshot.
func (d *Decoder) Snapshot(m *Snapshot) graft.Snapshot {
	if length := m.GetLength(); m == nil || length < 0 || length > graft.MaxLength {
		d.recordError(errors.New("no snapshot, or one of an impossible length"))
	}
	return graft.Snapshot{Volume: d.VolumeID(m.GetVolume()), LSN: graft.LSN(m.GetLsn()), Commit: d.CommitID(m.GetCommit()), Length: m.GetLength()}
}

// Point decodes a point in a volume's history.
func (d *Decoder) Point(m *PointRequest) (graft.VolumeID, graft.Point) {
	return d.VolumeID(m.GetVolume()), graft.Point{LSN: graft.LSN(m.GetLsn()), Time: toTime(m.GetTime())}
}

// CommitKind decodes a kind of commit. It accepts unknown kinds, which a later release
// may have added.
func (d *Decoder) CommitKind(kind Commit_Kind) remote.CommitKind {
	if kind < 0 || kind > math.MaxUint8 {
		d.recordError(fmt.Errorf("%d is no kind of commit", kind))
	}
	return remote.CommitKind(kind)
}

// Commit decodes an entry of a log.
func (d *Decoder) Commit(m *Commit) remote.Commit {
	return remote.Commit{
		Snapshot: d.Snapshot(m.GetSnapshot()), Kind: d.CommitKind(m.GetKind()), Client: d.ClientID(m.GetClient()),
		Time: toTime(m.GetTime()), ChangedPages: m.GetChangedPages(),
	}
}

// PageSet decodes a set of pages. It is never nil.
func (d *Decoder) PageSet(b []byte) *roaring.Bitmap {
	set, err := pageset.Decode(b)
	if err != nil {
		d.recordError(err)
		return roaring.New()
	}
	return set
}

// Segments decodes segments, which share the message's memory.
func (d *Decoder) Segments(m *Segments) (segments []remote.Segment) {
	const idSize = len(remote.SegmentID{})
	ids := m.GetIds()
	frames := m.GetFrames()
	for _, size := range m.GetSizes() {
		if len(ids) < idSize || uint64(len(frames)) < uint64(size) {
			break
		}
		segment := remote.Segment{Receipt: frames[:size:size]}
		d.id(&segment.ID, ids[:idSize])
		segments = append(segments, segment)
		ids = ids[idSize:]
		frames = frames[size:]
	}
	if len(segments) != len(m.GetSizes()) || len(ids)+len(frames) > 0 {
		d.recordError(errors.New("segments do not match their sizes"))
	}
	return segments
}

// Pages decodes pages, which share the message's memory.
func (d *Decoder) Pages(m *Pages) []remote.Page {
	indexes := m.GetIndexes()
	data := m.GetData()
	if len(data) != len(indexes)*graft.PageSize {
		d.recordError(fmt.Errorf("%d bytes for %d pages", len(data), len(indexes)))
		return nil
	}
	pages := make([]remote.Page, len(indexes))
	for i, index := range indexes {
		pages[i] = remote.Page{Index: pageset.Index(index), Data: data[:graft.PageSize:graft.PageSize]}
		data = data[graft.PageSize:]
	}
	return pages
}

func toTime(m *timestamppb.Timestamp) time.Time {
	if m == nil {
		return time.Time{}
	}
	return m.AsTime().Local()
}
