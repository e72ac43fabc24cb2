// Package cmdline adds to urfave/cli what the graft command promises: flags in
// any place, usage errors of one line, and completions for three shells.
package cmdline

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/human"
)

// A UsageError is a command line that can never work.
type UsageError struct{ text string }

func (e *UsageError) Error() string { return e.text }

// Usagef returns a UsageError.
func Usagef(format string, args ...any) error {
	return &UsageError{fmt.Sprintf(format, args...)}
}

// A line is a command line taken apart.
type line struct {
	// verbs runs from the root to the command that is meant.
	verbs []*cli.Command
	flags []flagWords
	args  []string
	// dashes is the number of arguments that came before "--", or -1.
	dashes int
}

// flagWords is a flag as it was typed, with its value.
type flagWords struct {
	name  string
	words []string
}

// arrange rewrites a command line into the order that urfave/cli can parse:
// global flags, verbs, the last verb's flags, and its arguments. It refuses
// unknown verbs and flags, and a wrong number of arguments.
func arrange(app *cli.App, words []string) ([]string, error) {
	l := newLine(app)
	if err := l.scan(words[1:]); err != nil {
		return nil, err
	}
	var verbs []string
	for _, verb := range l.verbs[1:] {
		verbs = append(verbs, verb.Name)
	}
	if len(verbs) == 0 && slices.ContainsFunc(l.flags, func(f flagWords) bool { return f.name == "version" }) {
		return []string{words[0], "version"}, nil
	}
	if l.wantsHelp() {
		return slices.Concat(words[:1], verbs, []string{"--help"}), nil
	}
	var global, own []string
	for _, f := range l.flags {
		switch {
		case len(verbs) > 0 && findFlag(l.verb().Flags, f.name) != nil:
			own = append(own, f.words...)
		case findFlag(app.Flags, f.name) != nil:
			global = append(global, f.words...)
		default:
			return nil, l.misuse("unknown flag --%s%s", f.name, suggest(f.name, "--", flagNames(l.verb().Flags, app.Flags)))
		}
	}
	if err := l.checkArgs(); err != nil {
		return nil, err
	}
	return slices.Concat(words[:1], global, verbs, own, []string{"--"}, l.args), nil
}

func newLine(app *cli.App) *line {
	return &line{verbs: []*cli.Command{{Name: app.Name, Flags: app.Flags, Subcommands: app.Commands}}, dashes: -1}
}

func (l *line) verb() *cli.Command { return l.verbs[len(l.verbs)-1] }

func (l *line) scan(words []string) error {
	for len(words) > 0 {
		word := words[0]
		words = words[1:]
		switch {
		case word == "--":
			l.dashes = len(l.args)
			l.args = append(l.args, words...)
			return nil
		case len(word) > 1 && word[0] == '-':
			name, _, hasValue := strings.Cut(strings.TrimLeft(word, "-"), "=")
			f := flagWords{name, []string{word}}
			if !hasValue && l.takesValue(name) {
				if len(words) == 0 {
					return l.misuse("--%s needs a value", name)
				}
				f.words, words = append(f.words, words[0]), words[1:]
			}
			if f.isAge() && len(words) > 0 && words[0] == "ago" {
				f.words[1], words = f.words[1]+" ago", words[1:]
			}
			l.flags = append(l.flags, f)
		case word == "help" && len(l.verb().Subcommands) > 0:
			l.flags = append(l.flags, flagWords{name: "help"})
		case len(l.verb().Subcommands) > 0:
			next := l.verb().Command(word)
			if next == nil {
				return l.misuse("unknown command %q%s", word, suggest(word, "", verbNames(l.verb().Subcommands)))
			}
			l.verbs = append(l.verbs, next)
		default:
			l.args = append(l.args, word)
		}
	}
	return nil
}

// isAge reports whether f is the start of an unquoted --at 10m ago.
func (f flagWords) isAge() bool {
	if f.name != "at" || len(f.words) != 2 {
		return false
	}
	_, err := human.ParseDuration(f.words[1])
	return err == nil
}

// takesValue also looks at the verbs that may yet follow.
func (l *line) takesValue(name string) bool {
	f := findFlag(slices.Concat(l.verb().Flags, l.verbs[0].Flags, flagsBelow(l.verb())), name)
	return f != nil && f.TakesValue()
}

func flagsBelow(verb *cli.Command) []cli.Flag {
	var flags []cli.Flag
	for _, sub := range verb.Subcommands {
		flags = slices.Concat(flags, sub.Flags, flagsBelow(sub))
	}
	return flags
}

func (l *line) wantsHelp() bool {
	return slices.ContainsFunc(l.flags, func(f flagWords) bool { return f.name == "help" || f.name == "h" })
}

// checkArgs holds the arguments against the verb's ArgsUsage, in which an
// optional one has brackets, and "[-- …]" stands for a command to run.
func (l *line) checkArgs() error {
	usage, _, takesCommand := strings.Cut(l.verb().ArgsUsage, "[-- ")
	wanted := strings.Fields(usage)
	given := len(l.args)
	if takesCommand && l.dashes >= 0 && l.dashes <= len(wanted) {
		if l.dashes == given {
			return l.misuse("a command must follow --")
		}
		given = min(given, len(wanted))
		if l.dashes > 0 {
			given = l.dashes
		}
	}
	switch {
	case given > len(wanted):
		return l.misuse("unexpected argument %q", l.args[len(wanted)])
	case given < len(wanted) && !strings.HasPrefix(wanted[given], "["):
		return l.misuse("%s is missing", wanted[given])
	}
	if empty := slices.Index(l.args[:given], ""); empty >= 0 {
		return l.misuse("%s is empty", strings.Trim(wanted[empty], "[]"))
	}
	return nil
}

func (l *line) misuse(format string, args ...any) error {
	var path []string
	for _, verb := range l.verbs {
		path = append(path, verb.Name)
	}
	return Usagef("%s; see `%s --help`", fmt.Sprintf(format, args...), strings.Join(path, " "))
}

func findFlag(flags []cli.Flag, name string) cli.DocGenerationFlag {
	for _, f := range flags {
		if doc, ok := f.(cli.DocGenerationFlag); ok && slices.Contains(f.Names(), name) {
			return doc
		}
	}
	return nil
}
