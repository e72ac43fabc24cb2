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

// Complete returns the completions of the last word. If it returns none, the shell
// offers file names.
func Complete(app *cli.App, words []string, volumes func() []string) []string {
	l := newCommandLine(app)
	if len(words) == 0 || l.scan(words[:len(words)-1]) != nil || l.argsBeforeDashes >= 0 {
		return nil
	}
	last := words[len(words)-1]
	wanted := strings.Fields(l.command().ArgsUsage)
	var candidates []string
	switch {
	case strings.HasPrefix(last, "-"):
		for _, name := range append(flagNames(l.command().Flags, app.Flags), "help") {
			candidates = append(candidates, "--"+name)
		}
	case len(l.command().Subcommands) > 0:
		candidates = commandNames(l.command().Subcommands)
	case len(l.args) >= len(wanted):
	case strings.Contains(wanted[len(l.args)], "VOLUME"):
		candidates = volumes()
	case wanted[len(l.args)] == "SHELL":
		candidates = slices.Clone(shells)
	}
	slices.Sort(candidates)
	return slices.DeleteFunc(slices.Compact(candidates), func(candidate string) bool { return !strings.HasPrefix(candidate, last) })
}
