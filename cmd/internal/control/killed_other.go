//go:build !linux

package control

import (
	"os"

	"graft/cmd/internal/datadir"
)

// PublishPID does nothing on systems where Graft cannot mount.
func PublishPID(*os.File) {}

// AbortMountsIfKilled does nothing on systems where Graft cannot mount.
func AbortMountsIfKilled(datadir.Dir) error { return nil }
