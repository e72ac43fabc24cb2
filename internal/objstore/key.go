package objstore

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"graft"
)

// checkKey rejects a key that could name something outside the store. No part of a key
// may start with a dot, which also reserves such names for the store's own files.
func checkKey(key string) error {
	for part := range strings.SplitSeq(key, "/") {
		if part == "" || part[0] == '.' || !utf8.ValidString(part) || strings.ContainsFunc(part, unsafeInKey) {
			return fmt.Errorf("%w: %q is no key of an object", graft.ErrInvalid, key)
		}
	}
	return nil
}

func unsafeInKey(r rune) bool { return r == '\\' || unicode.IsControl(r) }

func checkPrefix(prefix string) error {
	if prefix == "" {
		return nil
	}
	folder, ok := strings.CutSuffix(prefix, "/")
	if !ok {
		return fmt.Errorf("%w: the prefix %q does not end in a slash", graft.ErrInvalid, prefix)
	}
	return checkKey(folder)
}

func errTruncated(key string, end int64) error {
	return fmt.Errorf("%w: %s ends before byte %d", graft.ErrDamaged, key, end)
}
