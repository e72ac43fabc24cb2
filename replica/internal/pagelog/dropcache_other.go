//go:build !linux

package pagelog

import "github.com/cockroachdb/pebble/v2/vfs"

func dropCache(vfs.File) {}
