//go:build !linux

package objstore

import "os"

// Other systems have only what opening a folder does.

func fetchAttributes(*os.File) error { return nil }

func forgetName(string) {}
