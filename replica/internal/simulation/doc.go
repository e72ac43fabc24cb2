// Package simulation holds the tests that run replicas and servers together in
// one process, on a simulated disk, object store and clock, against a model of
// what Graft promises. docs/testing.md describes them.
package simulation
