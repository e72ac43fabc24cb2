package remote

import (
	"graft"
	"graft/internal/gid"
)

var segmentType = gid.Type{First: gid.Segment, Name: "segment", Invalid: graft.ErrInvalid}

// A SegmentID identifies a segment, which is an immutable object that holds pages.
type SegmentID [16]byte

// NewSegmentID returns an id that has never been used.
func NewSegmentID() SegmentID { return segmentType.New() }

// ParseSegmentID parses the result of String, in upper or lower case.
func ParseSegmentID(text string) (SegmentID, error) { return segmentType.Parse(text) }

// String returns the id's 26 characters, or "" for the zero id.
func (id SegmentID) String() string { return gid.String(id) }

// IsZero reports whether the id is the zero id, which identifies nothing.
func (id SegmentID) IsZero() bool { return id == SegmentID{} }

// UnmarshalBinary reads the id's 16 bytes. Empty input is the zero id.
func (id *SegmentID) UnmarshalBinary(b []byte) error { return segmentType.FromBinary((*gid.ID)(id), b) }
