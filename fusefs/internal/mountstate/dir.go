// Package mountstate has what one mount of a volume stores for the next, in the
// volume's local directory. None of it is replicated. docs/local-format.md
// describes the files.
package mountstate

import (
	"os"
	"path/filepath"
)

// A Dir is the path of a volume's local directory.
type Dir string

// SidePath returns the directory that backs the side files.
func (d Dir) SidePath() string { return filepath.Join(string(d), "side") }

// AsidePath returns the directory that keeps WALs which a mount could not replay.
func (d Dir) AsidePath() string { return filepath.Join(string(d), "aside") }

// DraftPath returns the file in which the tracker keeps changes that it holds back.
func (d Dir) DraftPath() string { return filepath.Join(string(d), "draft") }

// HasDraft reports whether the file at DraftPath exists.
func (d Dir) HasDraft() bool {
	_, err := os.Lstat(d.DraftPath())
	return err == nil
}

func (d Dir) statePath() string { return filepath.Join(string(d), "mount.json") }
