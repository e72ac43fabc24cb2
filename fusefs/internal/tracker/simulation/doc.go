// Package simulation has only tests. They run the real SQLite against the tracker, on a
// model of the mount, and compare each step with ordinary files.
//
// Every call that SQLite makes goes both to the mount and to the twin, a set of plain
// files in memory. What SQLite reads must be the same in both. A second SQLite connection,
// the auditor, recovers copies of the twin to find out which states were committed. The
// oracle then checks that the volume commits only those states.
package simulation
