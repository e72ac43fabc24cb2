package daemon

import (
	"encoding/json"
	"time"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
)

// settings is what the daemon remembers about a volume. The replica stores it as
// JSON, so fields may be added, but their JSON names must never change.
type settings struct {
	Remote       string             `json:"remote"`
	Credentials  remote.Credentials `json:"credentials"`
	Sync         control.SyncMode   `json:"sync"`
	PushInterval time.Duration      `json:"push_interval_ns"`
	// DefaultRemote means that the remote is the one inside the data directory.
	// Its URL is then worked out again at each start, so the directory can be moved.
	DefaultRemote bool `json:"default_remote,omitempty"`
	// Mountpoint is where the volume is mounted. It stays set after a mount has
	// ended if the kernel still has that mount, dead.
	Mountpoint string `json:"mountpoint,omitempty"`
	// Superseded is set once the remote has given the name to another volume.
	Superseded bool `json:"superseded,omitempty"`
	// Imported marks an import cache (see import_cache.go). Commands do not use
	// such a copy to decide which volume a name means, or which remote to ask.
	Imported bool `json:"imported,omitempty"`
	// Unconfirmed is set before commits are pulled from another URL, and cleared
	// when the volume's own remote has shown that it has them too.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// Deleted is set when this client deletes a volume that it has mounted.
	Deleted bool `json:"deleted,omitempty"`
}

func (s settings) endpoint() control.Endpoint {
	return control.Endpoint{URL: s.Remote, Credentials: s.Credentials}
}

func (s *settings) setEndpoint(endpoint control.Endpoint, dir datadir.Dir) {
	s.Remote = endpoint.URL
	s.Credentials = endpoint.Credentials
	s.DefaultRemote = endpoint.URL == dir.DefaultRemote()
}

func (s settings) encode() []byte {
	b, _ := json.Marshal(s) // strings, numbers and booleans always encode
	return b
}
