package graft

import (
	"time"

	"graft/internal/gid"
)

var (
	volumeType = gid.Type{First: gid.Volume, Name: "volume", Invalid: ErrInvalid}
	commitType = gid.Type{First: gid.Commit, Name: "commit", Invalid: ErrInvalid}
)

// A VolumeID identifies a volume permanently, whichever remote holds it.
type VolumeID [16]byte

// NewVolumeID returns an id that has never been used.
func NewVolumeID() VolumeID { return volumeType.New() }

// ParseVolumeID parses the result of String, in upper or lower case.
func ParseVolumeID(text string) (VolumeID, error) { return volumeType.Parse(text) }

// String returns the id's 26 characters, or "" for the zero id.
func (id VolumeID) String() string { return gid.String(id) }

// Time returns when the id was created, by the clock of the creating machine.
func (id VolumeID) Time() time.Time { return gid.Time(id) }

// IsZero reports whether the id is the zero id, which identifies nothing.
func (id VolumeID) IsZero() bool { return id == VolumeID{} }

// MarshalText returns the same text as String.
func (id VolumeID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *VolumeID) UnmarshalText(text []byte) error {
	return volumeType.FromText((*gid.ID)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id VolumeID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. Empty input is the zero id.
func (id *VolumeID) UnmarshalBinary(b []byte) error { return volumeType.FromBinary((*gid.ID)(id), b) }

// A CommitID identifies a commit. Unlike an LSN, it also distinguishes commits at the
// same position of two diverged histories.
type CommitID [16]byte

// NewCommitID returns an id that has never been used.
func NewCommitID() CommitID { return commitType.New() }

// String returns the id's 26 characters, or "" for the zero id.
func (id CommitID) String() string { return gid.String(id) }

// Time returns when the id was created, by the clock of the creating machine.
func (id CommitID) Time() time.Time { return gid.Time(id) }

// IsZero reports whether the id is the zero id, which identifies nothing.
func (id CommitID) IsZero() bool { return id == CommitID{} }

// MarshalText returns the same text as String.
func (id CommitID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *CommitID) UnmarshalText(text []byte) error {
	return commitType.FromText((*gid.ID)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id CommitID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. Empty input is the zero id.
func (id *CommitID) UnmarshalBinary(b []byte) error { return commitType.FromBinary((*gid.ID)(id), b) }
