//go:build !linux

package objstore

import "os"

// On other systems, opening the folder is the only revalidation that is available.

func fetchAttributes(*os.File) error { return nil }

func dropMissingName(string) {}
