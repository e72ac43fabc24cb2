// Package faults tests that Graft keeps its guarantees through conflicts, killed
// processes, outages, a full disk and damaged files.
package faults
