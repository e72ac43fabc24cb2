//go:build !linux

package control

import (
	"os"

	"graft/cmd/internal/datadir"
)

// SignLock does nothing on systems where Graft cannot mount.
func SignLock(*os.File) {}

// AbortMountsIfKilled does nothing on systems where Graft cannot mount.
func AbortMountsIfKilled(datadir.Dir) error { return nil }
