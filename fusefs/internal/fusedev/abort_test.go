//go:build linux

package fusedev

import (
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
)

func TestTheConnectionIsThatOfTheNewestMatchingMount(t *testing.T) {
	const table = `30 1 0:41 / /mnt/a\040b rw - fuse.graft volume rw
31 30 0:42 / /mnt/a\040b rw shared:7 - fuse.graft volume rw
32 31 0:43 / /mnt/a\040b rw - fuse.graft other rw
33 32 0:44 / /mnt/a\040b rw - fuse.sshfs volume rw
34 1 0:45 / /mnt/c rw - fuse.graft volume rw
`
	mounts, err := mountinfo.GetMountsFromReader(strings.NewReader(table), nil)
	if err != nil {
		t.Fatal(err)
	}
	opts := Options{Source: "volume", Subtype: "graft"}
	if number, err := connectionNumber(mounts, "/mnt/a b", opts); number != "42" || err != nil {
		t.Errorf("got connection %q and %v, want 42", number, err)
	}
	if number, err := connectionNumber(mounts, "/mnt", opts); err == nil {
		t.Errorf("a path without a mount has connection %q", number)
	}
}
