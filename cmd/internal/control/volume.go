package control

import (
	"cmp"
	"fmt"

	"graft"
)

// Known is a volume that this client has.
type Known struct {
	Ref      Ref
	Name     string
	Endpoint Endpoint
	// Mountpoint and File are empty while it is not mounted.
	Mountpoint, File string
	// Abandoned is where it has left a dead mount.
	Abandoned string
	// ByPath says that the query matched a path, and no id or name.
	ByPath bool
	// Imported says that the copy only caches an import.
	Imported bool
	// Unpushed counts the commits that the remote lacks.
	Unpushed uint64
}

// ErrOvertaken explains a restore or an import that another commit came before.
// No state of conflict results, so it is no graft.ErrConflict.
func ErrOvertaken(label string) error {
	return fmt.Errorf("%s got another commit meanwhile, so nothing was changed: stop its writers, and try again", label)
}

// ErrElsewhere explains a mount point that the command and its daemon do not share.
func ErrElsewhere(path string, daemon int) error {
	return fmt.Errorf("a mount at %s would not be seen here: the daemon (pid %d) runs in another mount namespace, "+
		"such as a container's or that of a unit with PrivateTmp=; run `graft daemon stop` and mount again, or choose another --data-dir", path, daemon)
}

// Label returns what a person calls the volume.
func (k *Known) Label() string { return cmp.Or(k.Name, k.Ref.ID.String()) }

// Yield decides what the volume's name means once the remote has given it to
// another. While this client uses the volume or has work in it, neither guess
// is safe. Otherwise the remote's meaning holds, with a warning.
func (k *Known) Yield(other graft.VolumeID) (warning string, err error) {
	now := fmt.Sprintf("in the remote, %s now means volume %s", k.Name, other)
	switch {
	case k.Unpushed > 0:
		return "", fmt.Errorf("%s, but this client's %s is %s and has unpushed commits: name one by its id; `graft resolve %[3]s --fork NAME` saves the commits",
			now, k.Name, k.Ref.ID)
	case k.Mountpoint != "":
		return "", fmt.Errorf("%s, but this client has %s mounted under that name at %s: name one by its id", now, k.Ref.ID, k.Mountpoint)
	}
	return fmt.Sprintf("%s; `graft delete %s --yes` removes the earlier one from this client", now, k.Ref.ID), nil
}

// A Status is an element of `graft status --json`. Its fields are a contract.
type Status struct {
	Volume           graft.VolumeID `json:"volume"`
	Name             string         `json:"name"`
	Remote           string         `json:"remote"`
	Mountpoint       string         `json:"mountpoint"`
	File             string         `json:"file"`
	State            string         `json:"state"`
	LocalLSN         uint64         `json:"local_lsn"`
	RemoteLSN        graft.LSN      `json:"remote_lsn"`
	UnpushedCommits  uint64         `json:"unpushed_commits"`
	UnpushedBytes    int64          `json:"unpushed_bytes"`
	UnpushedSeconds  float64        `json:"unpushed_seconds"`
	UncommittedBytes int64          `json:"uncommitted_bytes"`
	BehindCommits    uint64         `json:"behind_commits"`
	SizeBytes        int64          `json:"size_bytes"`
	CachedBytes      int64          `json:"cached_bytes"`
	FetchedBytes     int64          `json:"fetched_bytes"`
	Sync             SyncMode       `json:"sync"`
	ReadOnly         bool           `json:"read_only"`
	Fixed            bool           `json:"fixed"`
	Hydrated         bool           `json:"hydrated"`
	Withheld         bool           `json:"withheld"`
	Mergeable        bool           `json:"mergeable"`
	TokenExpires     string         `json:"token_expires"`
	DefaultRemote    bool           `json:"default_remote"`
	Warnings         []string       `json:"warnings"`
	LastError        string         `json:"last_error"`
	DaemonPID        int            `json:"daemon_pid"`
}

// Label returns what a person calls the volume.
func (s *Status) Label() string { return cmp.Or(s.Name, s.Volume.String()) }
