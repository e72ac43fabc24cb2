// Package twin runs the same seeded steps on a mount and on plain files, with
// SQLite in processes of its own, and compares what they answer and keep.
package twin
