package remote

import (
	"errors"
	"strings"
	"testing"

	"graft"
)

func TestCheckName(t *testing.T) {
	for _, name := range []string{"a", "7", "Orders_2.db-old", strings.Repeat("x", MaxNameLength)} {
		if err := CheckName(name); err != nil {
			t.Errorf("%q: %v", name, err)
		}
	}
	for _, name := range []string{
		"", ".a", "-a", "a/b", "a b", "a\n", "é", strings.Repeat("x", MaxNameLength+1),
		graft.NewVolumeID().String(), strings.ToLower(NewSegmentID().String()),
	} {
		if err := CheckName(name); !errors.Is(err, graft.ErrInvalid) {
			t.Errorf("%q: %v", name, err)
		}
	}
}
