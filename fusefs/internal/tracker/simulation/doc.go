// Package simulation has only tests. They run the real SQLite against the
// tracker, on a model of the mount, and hold each step against plain files.
//
// Each call that SQLite makes goes both to the mount and to a twin of plain
// files, and what it reads must be the same in both. A second SQLite recovers
// copies of the twin, to say which states were committed.
package simulation
