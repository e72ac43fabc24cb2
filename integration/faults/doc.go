// Package faults tests the promises through conflicts, killed processes, a
// remote that is away, a full disk and damaged files.
package faults
