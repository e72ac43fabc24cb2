package graft

import "time"

// A VolumeID names a volume for ever, whatever remote holds it.
type VolumeID [16]byte

// NewVolumeID returns an id that has never been used.
func NewVolumeID() VolumeID { return volumeType.new() }

// ParseVolumeID reads what String wrote, in either case.
func ParseVolumeID(text string) (VolumeID, error) { return volumeType.parse(text) }

// String returns the id's 26 characters, or none for the zero id.
func (id VolumeID) String() string { return gidString(id) }

// Time returns when the id was made, by its maker's clock.
func (id VolumeID) Time() time.Time { return gidTime(id) }

// IsZero reports whether the id names nothing.
func (id VolumeID) IsZero() bool { return id == VolumeID{} }

// MarshalText returns what String does.
func (id VolumeID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *VolumeID) UnmarshalText(text []byte) error {
	return volumeType.unmarshalText((*gid)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id VolumeID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. No bytes are the zero id.
func (id *VolumeID) UnmarshalBinary(b []byte) error { return volumeType.unmarshalBinary((*gid)(id), b) }

// A SegmentID names an immutable object of pages.
type SegmentID [16]byte

// NewSegmentID returns an id that has never been used.
func NewSegmentID() SegmentID { return segmentType.new() }

// ParseSegmentID reads what String wrote, in either case.
func ParseSegmentID(text string) (SegmentID, error) { return segmentType.parse(text) }

// String returns the id's 26 characters, or none for the zero id.
func (id SegmentID) String() string { return gidString(id) }

// Time returns when the id was made, by its maker's clock.
func (id SegmentID) Time() time.Time { return gidTime(id) }

// IsZero reports whether the id names nothing.
func (id SegmentID) IsZero() bool { return id == SegmentID{} }

// MarshalText returns what String does.
func (id SegmentID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *SegmentID) UnmarshalText(text []byte) error {
	return segmentType.unmarshalText((*gid)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id SegmentID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. No bytes are the zero id.
func (id *SegmentID) UnmarshalBinary(b []byte) error {
	return segmentType.unmarshalBinary((*gid)(id), b)
}

// A ClientID names one writer: a data directory, or a lite client.
type ClientID [16]byte

// NewClientID returns an id that has never been used.
func NewClientID() ClientID { return clientType.new() }

// ParseClientID reads what String wrote, in either case.
func ParseClientID(text string) (ClientID, error) { return clientType.parse(text) }

// String returns the id's 26 characters, or none for the zero id.
func (id ClientID) String() string { return gidString(id) }

// Time returns when the id was made, by its maker's clock.
func (id ClientID) Time() time.Time { return gidTime(id) }

// IsZero reports whether the id names nothing.
func (id ClientID) IsZero() bool { return id == ClientID{} }

// MarshalText returns what String does.
func (id ClientID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ClientID) UnmarshalText(text []byte) error {
	return clientType.unmarshalText((*gid)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id ClientID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. No bytes are the zero id.
func (id *ClientID) UnmarshalBinary(b []byte) error { return clientType.unmarshalBinary((*gid)(id), b) }

// A CommitID tells a commit from every other, also from one at the same LSN
// of another history.
type CommitID [16]byte

// NewCommitID returns an id that has never been used.
func NewCommitID() CommitID { return commitType.new() }

// ParseCommitID reads what String wrote, in either case.
func ParseCommitID(text string) (CommitID, error) { return commitType.parse(text) }

// String returns the id's 26 characters, or none for the zero id.
func (id CommitID) String() string { return gidString(id) }

// Time returns when the id was made, by its maker's clock.
func (id CommitID) Time() time.Time { return gidTime(id) }

// IsZero reports whether the id names nothing.
func (id CommitID) IsZero() bool { return id == CommitID{} }

// MarshalText returns what String does.
func (id CommitID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *CommitID) UnmarshalText(text []byte) error {
	return commitType.unmarshalText((*gid)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id CommitID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. No bytes are the zero id.
func (id *CommitID) UnmarshalBinary(b []byte) error { return commitType.unmarshalBinary((*gid)(id), b) }
