//go:build !linux

package control

import (
	"os"

	"graft/cmd/internal/datadir"
)

// SignLock does nothing where there are no mounts.
func SignLock(*os.File) {}

// FreeKilled does nothing where there are no mounts.
func FreeKilled(datadir.Dir) error { return nil }
