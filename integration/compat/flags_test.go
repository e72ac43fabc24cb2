package compat

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"graft/integration/harness"
)

func TestCommandsAndFlagsOfReleasesAreKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		released := commandLine(newClient(t, r.binary(t), nil), "")
		current := commandLine(harness.NewClient(t, nil), "")

		// If the layout of the help changes, this test must not pass on an empty list.
		for _, sample := range []string{
			"graft umount",
			"graft mount -f",
			"graft mount --sync VALUE",
			"graft mount --sync (default: both)",
			"graft --remote $GRAFT_REMOTE",
			"graft token issue --ttl VALUE",
		} {
			if !slices.Contains(released, sample) {
				t.Errorf("%q was not found in the help of %s", sample, r.version)
			}
		}
		for _, item := range released {
			if !slices.Contains(current, item) {
				t.Errorf("%s has %q, and this tree does not", r.version, item)
			}
		}
	})
}

var (
	// An entry is a command or a flag: its names, two spaces, and a description
	// that may go on in lines that are indented further.
	helpEntry = regexp.MustCompile(`(?m)^   (\S.*?)  +(\S.*(?:\n    +.*)*)`)
	// A default of several words describes a rule, and may be reworded.
	helpDefault  = regexp.MustCompile(`\(default: \S+\)`)
	helpVariable = regexp.MustCompile(`\$GRAFT_[A-Z_]+`)
	helpCommands = regexp.MustCompile(`^[a-z]+(, [a-z]+)*$`)
)

// commandLine reads the help of a command and of all its subcommands. It returns
// one item for each thing that a script can rely on: a command, a flag, whether
// the flag takes a value, its default, and its environment variable.
func commandLine(client *harness.Client, parentHelp string, command ...string) []string {
	prefix := strings.Join(slices.Concat([]string{"graft"}, command), " ")
	help := client.OK(slices.Concat(command, []string{"--help"})...)
	if help == parentHelp {
		return nil // the last word was taken for an argument, so it is no command
	}
	items := []string{prefix}
	for _, entry := range helpEntry.FindAllStringSubmatch(help, -1) {
		names := entry[1]
		switch {
		case strings.HasPrefix(names, "-"):
			items = append(items, flagItems(prefix, names, entry[2])...)
		case helpCommands.MatchString(names):
			for name := range strings.SplitSeq(names, ", ") {
				items = append(items, commandLine(client, help, slices.Concat(command, []string{name})...)...)
			}
		}
	}
	return items
}

// flagItems reads one flag, whose names are such as "--output FILE, -o FILE".
func flagItems(command, names, description string) []string {
	description = strings.Join(strings.Fields(description), " ")
	details := slices.Concat(helpDefault.FindAllString(description, -1), helpVariable.FindAllString(description, -1))
	var items []string
	for spelling := range strings.SplitSeq(names, ", ") {
		name, _, takesValue := strings.Cut(spelling, " ")
		flag := command + " " + name
		if takesValue {
			items = append(items, flag+" VALUE")
		} else {
			items = append(items, flag)
		}
		for _, detail := range details {
			items = append(items, flag+" "+detail)
		}
	}
	return items
}
