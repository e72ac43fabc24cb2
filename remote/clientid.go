package remote

import (
	"graft"
	"graft/internal/gid"
)

var clientType = gid.Type{First: gid.Client, Name: "client", Invalid: graft.ErrInvalid}

// A ClientID names one writer: a data directory, or a lite client.
type ClientID [16]byte

// NewClientID returns an id that has never been used.
func NewClientID() ClientID { return clientType.New() }

// String returns the id's 26 characters, or none for the zero id.
func (id ClientID) String() string { return gid.String(id) }

// IsZero reports whether the id names nothing.
func (id ClientID) IsZero() bool { return id == ClientID{} }

// MarshalText returns what String does.
func (id ClientID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ClientID) UnmarshalText(text []byte) error {
	return clientType.FromText((*gid.ID)(id), text)
}

// MarshalBinary returns the id's 16 bytes.
func (id ClientID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary reads the id's 16 bytes. No bytes are the zero id.
func (id *ClientID) UnmarshalBinary(b []byte) error { return clientType.FromBinary((*gid.ID)(id), b) }
