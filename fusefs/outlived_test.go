//go:build linux

package fusefs

import (
	"os"
	"testing"
)

func TestFilesOfDetachedMountsAreCountedApart(t *testing.T) {
	var counts openFileCounts
	for _, path := range []string{"/data", "/data-wal", "/mnt/data", "/mnt/y/data", "/mnt/data-wal", "/mnt/metadata", "pipe:[1]"} {
		counts.add(path, "/data")
	}
	if want := (openFileCounts{outlived: 1, databases: 2, wals: 1}); counts != want {
		t.Errorf("got %+v, want %+v", counts, want)
	}
}

func TestProcessWithAnOutlivedFileIsRefused(t *testing.T) {
	// In /proc, any entry of the root directory looks like the file of a detached mount.
	f, err := os.Open("/proc")
	must(t, err)
	check := outlivedCheck{name: "proc"}
	self := uint32(os.Getpid())
	if check.checkWALOpener(self) == nil || check.checkUnlinker(self) == nil {
		t.Error("the process was allowed")
	}
	must(t, f.Close())
	must(t, check.checkWALOpener(self))
	if !check.isCleared(self) {
		t.Error("the process will be examined again")
	}
}
