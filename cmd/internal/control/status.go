package control

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"graft"
)

// DefaultMaxLag is how old an unpushed commit may be before Check fails.
const DefaultMaxLag = 30 * time.Second

// Check returns why the volumes are not all replicating. If one is in conflict,
// the error is a graft.ErrConflict.
func Check(volumes []Status, maxLag time.Duration) error {
	var faults []error
	for _, s := range volumes {
		if err := s.check(maxLag); err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", s.Label(), err))
		}
	}
	return errors.Join(faults...)
}

func (s *Status) check(maxLag time.Duration) error {
	mounted, unpushed := s.Mountpoint != "", s.UnpushedCommits > 0
	age := time.Duration(s.UnpushedSeconds * float64(time.Second))
	switch {
	case s.State == "conflict":
		return fmt.Errorf("%w: there are new commits both here and in the remote", graft.ErrConflict)
	case s.State == "offline" && !mounted && !unpushed && len(s.Warnings) == 0:
		return nil // it has no use for its remote, and so never learns that it is back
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
