package human

import (
	"errors"
	"math"
	"os/user"
	"strconv"
)

// ParseUser reads a user's number or name.
func ParseUser(text string) (*uint32, error) {
	if id, ok := parseID(text); ok {
		return id, nil
	}
	if found, err := user.Lookup(text); err == nil {
		if id, ok := parseID(found.Uid); ok {
			return id, nil
		}
	}
	return nil, errors.New("a user is a number, or a name in /etc/passwd")
}

// ParseGroup reads a group's number or name.
func ParseGroup(text string) (*uint32, error) {
	if id, ok := parseID(text); ok {
		return id, nil
	}
	if found, err := user.LookupGroup(text); err == nil {
		if id, ok := parseID(found.Gid); ok {
			return id, nil
		}
	}
	return nil, errors.New("a group is a number, or a name in /etc/group")
}

// parseID refuses the highest number, which the kernel reserves to mean "no id".
func parseID(text string) (*uint32, bool) {
	id, err := strconv.ParseUint(text, 10, 32)
	return new(uint32(id)), err == nil && id != math.MaxUint32
}

// ParseMode reads a file's permissions in octal.
func ParseMode(text string) (*uint32, error) {
	mode, err := strconv.ParseUint(text, 8, 32)
	if err != nil || mode > 0o777 {
		return nil, errors.New("a mode is an octal number up to 777, such as 660")
	}
	return new(uint32(mode)), nil
}
