package graft

const (
	// PageSize is the unit, in bytes, in which volumes are stored and fetched.
	PageSize = 4096

	// MaxLength is the greatest length of a volume in bytes: 16 TiB.
	MaxLength int64 = PageSize << 32
)
