package cmdline

import (
	"slices"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"
)

// suggest names the known word that typed is a slip for, if there is one.
func suggest(typed, prefix string, known []string) string {
	best, score := "", 0.8
	for _, word := range known {
		if s := smetrics.JaroWinkler(typed, word, 0.7, 4); s > score {
			best, score = word, s
		}
	}
	if best == "" {
		return ""
	}
	return " (did you mean " + prefix + best + "?)"
}

func verbNames(verbs []*cli.Command) []string {
	var names []string
	for _, verb := range verbs {
		if !verb.Hidden {
			names = append(names, verb.Names()...)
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
