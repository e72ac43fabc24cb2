package remote

import (
	"graft"
	"graft/internal/gid"
)

var clientType = gid.Type{First: gid.Client, Name: "client", Invalid: graft.ErrInvalid}

// A ClientID identifies the writer of a commit: a data directory, or a lite client.
type ClientID [16]byte

// NewClientID returns an id that has never been used.
func NewClientID() ClientID { return clientType.New() }

// String returns the id's 26 characters, or "" for the zero id.
func (id ClientID) String() string { return gid.String(id) }

// IsZero reports whether the id is the zero id, which identifies nothing.
func (id ClientID) IsZero() bool { return id == ClientID{} }

// MarshalText returns the same text as String.
func (id ClientID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ClientID) UnmarshalText(text []byte) error {
	return clientType.FromText((*gid.ID)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id ClientID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. Empty input is the zero id.
func (id *ClientID) UnmarshalBinary(b []byte) error { return clientType.FromBinary((*gid.ID)(id), b) }
