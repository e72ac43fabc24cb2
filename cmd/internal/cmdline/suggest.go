package cmdline

import (
	"slices"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"
)

// suggest returns a "did you mean" hint with the known word that is most like typed. It
// returns "" if no word is similar enough.
func suggest(typed, prefix string, known []string) string {
	best := ""
	bestScore := 0.8
	for _, word := range known {
		if score := smetrics.JaroWinkler(typed, word, 0.7, 4); score > bestScore {
			best = word
			bestScore = score
		}
	}
	if best == "" {
		return ""
	}
	return " (did you mean " + prefix + best + "?)"
}

func commandNames(commands []*cli.Command) []string {
	var names []string
	for _, command := range commands {
		if !command.Hidden {
			names = append(names, command.Names()...)
		}
	}
	return names
}

func flagNames(own, global []cli.Flag) []string {
	var names []string
	for _, f := range slices.Concat(own, global) {
		if visible, ok := f.(cli.VisibleFlag); ok && visible.IsVisible() {
			names = append(names, f.Names()[0])
		}
	}
	return names
}
