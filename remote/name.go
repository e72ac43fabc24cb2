package remote

import (
	"fmt"
	"regexp"

	"github.com/oklog/ulid/v2"

	"graft"
)

// MaxNameLength is the most characters that a volume's name can have.
const MaxNameLength = 128

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName returns an error that says why name is not a valid volume name, or nil.
func CheckName(name string) error {
	switch {
	case len(name) > MaxNameLength:
		return fmt.Errorf("%w: a volume's name has at most %d characters, not %d", graft.ErrInvalid, MaxNameLength, len(name))
	case !namePattern.MatchString(name):
		return fmt.Errorf("%w: %q is no volume name: use letters, digits and ._- and start with a letter or digit", graft.ErrInvalid, name)
	case ShapedLikeID(name):
		return fmt.Errorf("%w: %q is no volume name: it is shaped like an id", graft.ErrInvalid, name)
	}
	return nil
}

// ShapedLikeID reports whether text has the form of an id of any type.
func ShapedLikeID(text string) bool {
	_, err := ulid.ParseStrict(text)
	return err == nil
}
