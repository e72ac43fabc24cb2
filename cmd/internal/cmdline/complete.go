package cmdline

import (
	"embed"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

//go:embed scripts
var scripts embed.FS

var shells = []string{"bash", "fish", "zsh"}

// CompletionScript returns the script with which a shell calls Complete.
func CompletionScript(shell string) (string, error) {
	script, err := scripts.ReadFile("scripts/" + shell)
	if err != nil {
		return "", Usagef("no completion for %q: choose one of %s", shell, strings.Join(shells, ", "))
	}
	return string(script), nil
}

// Complete returns what the last of the words may become. Where it returns
// nothing, the shell offers files.
func Complete(app *cli.App, words []string, volumes func() []string) []string {
	l := newLine(app)
	if len(words) == 0 || l.scan(words[:len(words)-1]) != nil || l.dashes >= 0 {
		return nil
	}
	last := words[len(words)-1]
	wanted := strings.Fields(l.verb().ArgsUsage)
	var offers []string
	switch {
	case strings.HasPrefix(last, "-"):
		for _, name := range append(flagNames(l.verb().Flags, app.Flags), "help") {
			offers = append(offers, "--"+name)
		}
	case len(l.verb().Subcommands) > 0:
		offers = verbNames(l.verb().Subcommands)
	case len(l.args) >= len(wanted):
	case strings.Contains(wanted[len(l.args)], "VOLUME"):
		offers = volumes()
	case wanted[len(l.args)] == "SHELL":
		offers = slices.Clone(shells)
	}
	slices.Sort(offers)
	return slices.DeleteFunc(slices.Compact(offers), func(offer string) bool { return !strings.HasPrefix(offer, last) })
}
