//go:build !linux

package replica

import "github.com/cockroachdb/pebble/v2/vfs"

func dropCache(vfs.File) {}
