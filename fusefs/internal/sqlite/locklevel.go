package sqlite

// A LockLevel is a lock on the range of a database that its readers share.
type LockLevel int

// The levels, from the weakest.
const (
	Unlocked LockLevel = iota
	Shared
	Exclusive
)
