package graft

import "time"

// An LSN (log sequence number) is a commit's position in a volume's remote history. The
// first commit has LSN 1.
type LSN uint64

// A Snapshot identifies the state of a volume after one commit. At LSN 0 it is the
// empty volume before its first commit.
type Snapshot struct {
	Volume VolumeID
	LSN    LSN
	// Commit is the commit's id. It distinguishes this history from another that has
	// reached the same LSN, as after a store was restored from a backup.
	Commit CommitID
	// Length is the volume's length in bytes.
	Length int64
}

// A Point selects a commit. If LSN is set, it selects the commit with that LSN.
// Otherwise, if Time is set, it selects the last commit made no later than Time. The
// zero Point selects the newest commit.
type Point struct {
	LSN  LSN
	Time time.Time
}

// IsZero reports whether the point is the zero Point, which selects the newest commit.
func (p Point) IsZero() bool { return p.LSN == 0 && p.Time.IsZero() }
