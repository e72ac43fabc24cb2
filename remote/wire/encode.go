package wire

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"graft"
	"graft/remote"
)

// FromVolume returns the message for a volume.
func FromVolume(v remote.Volume) *Volume {
	return &Volume{Id: v.ID[:], Name: v.Name, Parent: v.Parent[:], Owner: v.Owner[:]}
}

// FromSnapshot returns the message for a snapshot.
func FromSnapshot(s graft.Snapshot) *Snapshot {
	return &Snapshot{Volume: s.Volume[:], Lsn: uint64(s.LSN), Commit: s.Commit[:], Length: s.Length}
}

// FromPoint returns the message for a point in a volume's history.
func FromPoint(volume graft.VolumeID, at graft.Point) *PointRequest {
	return &PointRequest{Volume: volume[:], Lsn: uint64(at.LSN), Time: fromTime(at.Time)}
}

// FromCommit returns the message for an entry of a log.
func FromCommit(c remote.Commit) *Commit {
	return &Commit{
		Snapshot: FromSnapshot(c.Snapshot), Kind: Commit_Kind(c.Kind), Client: c.Client[:],
		Time: fromTime(c.Time), ChangedPages: c.ChangedPages,
	}
}

// FromSegments returns the message for segments.
func FromSegments(segments []remote.Segment) *Segments {
	m := new(Segments)
	for _, segment := range segments {
		m.Ids = append(m.Ids, segment.ID[:]...)
		m.Sizes = append(m.Sizes, uint32(len(segment.Receipt)))
		m.Frames = append(m.Frames, segment.Receipt...)
	}
	return m
}

// Add appends a copy of a page.
func (m *Pages) Add(page remote.Page) {
	m.Indexes = append(m.Indexes, uint32(page.Index))
	m.Data = append(m.Data, page.Data...)
}

func fromTime(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}
