package graft

import "time"

// An LSN numbers a commit in a volume's remote history, from 1.
type LSN uint64

// A Snapshot is a volume as one commit left it. At LSN 0 it is the empty
// volume before its first commit.
type Snapshot struct {
	Volume VolumeID
	LSN    LSN
	// Commit tells this history from another that has the same LSN, as after
	// a store was restored from a backup.
	Commit CommitID
	// Length is the volume's length in bytes.
	Length int64
}

// A Point picks a commit: the one with that LSN, or else the last one made no
// later than Time. The zero Point is the newest commit.
type Point struct {
	LSN  LSN
	Time time.Time
}

// IsZero reports whether the point stands for the newest commit.
func (p Point) IsZero() bool { return p.LSN == 0 && p.Time.IsZero() }
