// Package harness runs the built graft binary for tests: clients with their
// own data directories, the three kinds of remote, real mounts, and the
// programs that use them. All that a test starts or mounts through it ends with
// that test, and a test that hangs is freed at a deadline.
//
// A child process holds a copy of its parent's descriptors until it has
// exec'ed, so one test's fork delays another's close; and a fault on a mapping
// stalls the garbage collector for all. A test that opens a file on a mount in
// its own process must therefore not call t.Parallel. Parallel tests use
// [ReadFile], [WriteAt] and their like, which work in a child.
package harness

import "os"

// T is the part of testing.TB that the harness needs, and that the benchmark supplies.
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
