// Package twin runs the same seeded steps on a mount and on plain files, which it
// calls the twin. SQLite runs in processes of its own on both sides. The test compares
// the answers of the two sides, and the data that they keep.
package twin
