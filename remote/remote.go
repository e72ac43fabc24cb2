package remote

// A Remote stores volumes. Its methods are grouped by purpose, and each group has a
// file of its own.
type Remote interface {
	Metastore
	Pagestore
	Maintenance
	// Close frees the remote's connections and memory.
	Close() error
}
