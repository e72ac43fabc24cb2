//go:build !linux

package control

import (
	"os"

	"graft/cmd/internal/datadir"
)

// SignLock does nothing where there are no mounts.
func SignLock(*os.File) {}

// AbortMountsIfKilled does nothing where there are no mounts.
func AbortMountsIfKilled(datadir.Dir) error { return nil }
