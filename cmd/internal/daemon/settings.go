package daemon

import (
	"encoding/json"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
)

// settings is what the replica keeps for the daemon with each volume. It is a
// stored format: fields may be added, but never renamed.
type settings struct {
	Remote       string             `json:"remote"`
	Credentials  remote.Credentials `json:"credentials"`
	Sync         control.SyncMode   `json:"sync"`
	PushInterval time.Duration      `json:"push_interval_ns"`
	// DefaultRemote lets the remote move with the data directory that holds it.
	DefaultRemote bool `json:"default_remote,omitempty"`
	// Mountpoint is cleared when a mount ends, unless that stays as a dead one.
	Mountpoint string `json:"mountpoint,omitempty"`
	// Superseded is set once the remote has given the name to another volume.
	Superseded bool `json:"superseded,omitempty"`
	// Imported is set while the copy is only there to cache an import. It then says
	// nothing about what its name means, or where commands should look.
	Imported bool `json:"imported,omitempty"`
	// Unconfirmed is set once commits are pulled from another URL, until the
	// volume's own remote has shown that it has them.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// Deleted is set when this client deletes a volume that it has mounted.
	Deleted bool `json:"deleted,omitempty"`
}

func (s settings) endpoint() control.Endpoint {
	return control.Endpoint{URL: s.Remote, Credentials: s.Credentials}
}

func (s *settings) setEndpoint(e control.Endpoint, dir datadir.Dir) {
	s.Remote, s.Credentials, s.DefaultRemote = e.URL, e.Credentials, e.URL == dir.DefaultRemote()
}

func (s settings) encode() []byte {
	b, _ := json.Marshal(s) // strings, numbers and booleans always encode
	return b
}
