package control

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"graft"
)

// A Status is an element of `graft status --json`. Scripts depend on its fields,
// which docs/commands.md describes.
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

// Label returns the volume's name, or its id if it has no name.
func (s *Status) Label() string { return cmp.Or(s.Name, s.Volume.String()) }

// DefaultMaxLag is how old an unpushed commit may be before Check fails.
const DefaultMaxLag = 30 * time.Second

// Check returns an error that names each volume that is not replicating, and why. If
// any volume is in conflict, the error is a graft.ErrConflict.
func Check(volumes []Status, maxLag time.Duration) error {
	var errs []error
	for _, s := range volumes {
		if err := s.check(maxLag); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", s.Label(), err))
		}
	}
	return errors.Join(errs...)
}

func (s *Status) check(maxLag time.Duration) error {
	mounted := s.Mountpoint != ""
	unpushed := s.UnpushedCommits > 0
	age := time.Duration(s.UnpushedSeconds * float64(time.Second))
	switch {
	case s.State == "conflict":
		return fmt.Errorf("%w: there are new commits both here and in the remote", graft.ErrConflict)
	case s.State == "offline" && !mounted && !unpushed && len(s.Warnings) == 0:
		// Such a volume never calls its remote, so it stays offline after the outage has ended.
		return nil
	case s.State == "rejected", s.State == "offline":
		return fmt.Errorf("%s: %s", s.State, cmp.Or(s.LastError, strings.Join(s.Warnings, "; ")))
	case s.LastError != "":
		return errors.New(s.LastError)
	case len(s.Warnings) > 0:
		return errors.New(strings.Join(s.Warnings, "; "))
	case unpushed && age > maxLag:
		return fmt.Errorf("its oldest unpushed commit is %v old, and --max-lag is %v", age.Round(time.Millisecond), maxLag)
	case unpushed && !s.Sync.Pushes():
		return fmt.Errorf("it has unpushed commits, and with --sync %s nothing pushes them", s.Sync)
	case mounted && !s.Fixed && !s.Sync.Pulls() && (s.ReadOnly || !s.Sync.Pushes()):
		return fmt.Errorf("it is mounted with --sync %s, and so does not replicate", s.Sync)
	}
	return nil
}
