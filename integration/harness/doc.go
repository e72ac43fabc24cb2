// Package harness runs the built graft binary for tests. It provides clients with
// their own data directories, the three kinds of remote, real mounts, and the programs
// that use them. Everything that a test starts or mounts through it ends with that
// test. If a test hangs, its mounts are aborted at a deadline.
//
// A test that opens a file on a mount in its own process must not call t.Parallel, for
// two reasons. A forked child holds a copy of every descriptor until it calls exec, so
// one test's fork delays another test's close. And a page fault on a mapped file
// stalls Go's garbage collector for all tests. Parallel tests use [ReadFile],
// [WriteAt] and the like, which work in a child process.
package harness

import "os"

// T is the part of testing.TB that the harness needs. The benchmark, which is not a
// test, has its own implementation.
type T interface {
	Helper()
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Error(args ...any)
	Errorf(format string, args ...any)
	Fatal(args ...any)
	Fatalf(format string, args ...any)
}

// Long reports whether the tests run at their full sizes (GRAFT_LONG=1).
func Long() bool { return os.Getenv("GRAFT_LONG") == "1" }

// Scale picks the size for this run.
func Scale[V any](short, long V) V {
	if Long() {
		return long
	}
	return short
}

// Units of size.
const (
	Page = 4096
	KiB  = 1 << 10
	MiB  = 1 << 20
	GiB  = 1 << 30
	TiB  = 1 << 40
)
