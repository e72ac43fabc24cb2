// Package remotetest has the contract tests that every remote.Remote must pass. It also
// has [Volume], a model of a volume for other tests of remotes.
//
// This package is not offered to other programs, and may change at any time.
package remotetest

import (
	"testing"

	"graft/remote"
)

// Run runs the contract tests. It calls open once for each test. open must return two
// clients of the same new, empty remote, and close them when the test ends.
func Run(t *testing.T, open func(t *testing.T) (a, b remote.Remote)) {
	for _, c := range []struct {
		name string
		run  func(t *testing.T, a, b remote.Remote)
	}{
		{"Names", testNames},
		{"UnknownVolume", testUnknownVolume},
		{"RaceForName", testRaceForName},
		{"Delete", testDelete},
		{"Pages", testPages},
		{"BadPages", testBadPages},
		{"UploadProgress", testUploadProgress},
		{"UploadAgain", testUploadAgain},
		{"Sparse", testSparse},
		{"ShrinkThenGrow", testShrinkThenGrow},
		{"LostPages", testLostPages},
		{"RepeatAndConflict", testRepeatAndConflict},
		{"RaceToCommit", testRaceToCommit},
		{"DivergedHistory", testDivergedHistory},
		{"BadCommits", testBadCommits},
		{"ForgedReceipts", testForgedReceipts},
		{"Wait", testWait},
		{"Log", testLog},
		{"Restore", testRestore},
		{"Fork", testFork},
		{"ForksOutliveParents", testForksOutliveParents},
		{"Floor", testFloor},
		{"ClientBehindTheFloor", testClientBehindTheFloor},
		{"Collect", testCollect},
	} {
		t.Run(c.name, func(t *testing.T) {
			a, b := open(t)
			c.run(t, a, b)
		})
	}
}
