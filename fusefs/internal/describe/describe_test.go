//go:build linux

package describe

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestListShowsFiveItems(t *testing.T) {
	for items, want := range map[string]string{"a b c d e": "a, b, c, d, e", "a b c d e f g": "a, b, c, d, e and 2 more"} {
		if got := List(strings.Fields(items)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestProcessesNamesEachProcessOnce(t *testing.T) {
	want := fmt.Sprintf("describe.test (pid %d)", os.Getpid())
	if got := Processes([]int{os.Getpid(), unix.Gettid(), 0}); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := Processes([]int{0}); got != "a process that cannot be named" {
		t.Errorf("got %q for an unknown thread", got)
	}
}
