package dirsync

import (
	"testing"

	"graft/replica/internal/simdisk"
)

func TestNewDirectoriesSurviveAPowerCut(t *testing.T) {
	disk := simdisk.New()
	if err := MkdirAll(disk, "/a/b/c"); err != nil {
		t.Fatal(err)
	}
	if _, err := disk.AfterPowerCut(0, 0).Stat("/a/b/c"); err != nil {
		t.Error(err)
	}
}
