// Package remotetest is the contract that every remote.Remote keeps, and a model
// of a volume for other tests of remotes.
package remotetest

import (
	"testing"

	"graft/remote"
)

// Run runs the contract. For each case open must return two clients of one new,
// empty remote, and close them when the test ends.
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
		{"UploadReports", testUploadReports},
		{"UploadAgain", testUploadAgain},
		{"Sparse", testSparse},
		{"ShrinkThenGrow", testShrinkThenGrow},
		{"LostPages", testLostPages},
		{"RepeatAndConflict", testRepeatAndConflict},
		{"RaceToCommit", testRaceToCommit},
		{"OtherHistory", testOtherHistory},
		{"BadCommits", testBadCommits},
		{"ForeignFrames", testForeignFrames},
		{"Wait", testWait},
		{"Log", testLog},
		{"Restore", testRestore},
		{"Fork", testFork},
		{"ForksOutliveParents", testForksOutliveParents},
		{"Floor", testFloor},
		{"Sleeper", testSleeper},
		{"Collect", testCollect},
	} {
		t.Run(c.name, func(t *testing.T) {
			a, b := open(t)
			c.run(t, a, b)
		})
	}
}
