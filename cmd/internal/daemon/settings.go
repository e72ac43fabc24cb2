package daemon

import (
	"encoding/json"
	"errors"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/internal/remote"
	"graft/internal/replica"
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
	// Mountpoint is cleared when a mount ends, so it outlasts only a crash.
	Mountpoint string `json:"mountpoint,omitempty"`
	// Superseded is set once the remote has given the name to another volume.
	Superseded bool `json:"superseded,omitempty"`
	// Deleted is set when this client deletes a volume that it has mounted.
	Deleted bool `json:"deleted,omitempty"`
	// Refusal is what the last daemon had been told when it left.
	Refusal refusal `json:"refusal,omitzero"`
}

// A refusal lets status say "rejected" at once, before a new daemon has asked.
type refusal struct {
	Reason string    `json:"reason"`
	LSN    graft.LSN `json:"lsn"`
}

// status is the replica's, but for a refusal that it has not met again yet.
func (v *volume) status() replica.Status {
	status := v.Status()
	if s, _ := v.state(); s.Refusal.Reason != "" && s.Refusal.LSN == status.RemoteLSN && status.State == replica.Ahead {
		status.State, status.LastError = replica.Rejected, errors.New(s.Refusal.Reason)
	}
	return status
}

// keepRefusal is for a daemon that is leaving.
func (v *volume) keepRefusal() error {
	var r refusal
	if status := v.status(); status.State == replica.Rejected && status.LastError != nil {
		r = refusal{status.LastError.Error(), status.RemoteLSN}
	}
	return v.update(func(s *settings) { s.Refusal = r })
}

func (s settings) endpoint() control.Endpoint {
	return control.Endpoint{URL: s.Remote, Credentials: s.Credentials}
}

func (s *settings) setEndpoint(e control.Endpoint, dir datadir.Dir) {
	s.Remote, s.Credentials, s.DefaultRemote = e.URL, e.Credentials, e.URL == dir.DefaultRemote()
	s.Refusal = refusal{}
}

func (s settings) encode() []byte {
	b, _ := json.Marshal(s) // strings, numbers and booleans always encode
	return b
}
