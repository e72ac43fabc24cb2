// Package cmdline adds to urfave/cli what the graft command needs: flags at any position,
// usage errors of one line, completion for three shells, and the man page.
package cmdline

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/human"
)

// A UsageError means that the command line itself is wrong. Graft then exits with 2.
type UsageError struct{ text string }

func (e *UsageError) Error() string { return e.text }

// Usagef returns a UsageError.
func Usagef(format string, args ...any) error {
	return &UsageError{fmt.Sprintf(format, args...)}
}

// A commandLine is a command line, split into commands, flags and arguments.
type commandLine struct {
	// commands is the path from the program itself to the subcommand to run.
	commands []*cli.Command
	flags    []typedFlag
	args     []string
	// argsBeforeDashes is the number of arguments before "--", or -1 if there is no "--".
	argsBeforeDashes int
}

// A typedFlag is a flag and its value, in the words that the user typed.
type typedFlag struct {
	name  string
	words []string
}

// arrange rewrites a command line into the order that urfave/cli can parse:
// global flags, commands, the last command's flags, and its arguments. It refuses
// unknown commands and flags, and a wrong number of arguments.
func arrange(app *cli.App, words []string) ([]string, error) {
	l := newCommandLine(app)
	if err := l.scan(words[1:]); err != nil {
		return nil, err
	}
	var names []string
	for _, command := range l.commands[1:] {
		names = append(names, command.Name)
	}
	if len(names) == 0 && slices.ContainsFunc(l.flags, func(f typedFlag) bool { return f.name == "version" }) {
		return []string{words[0], "version"}, nil
	}
	if l.wantsHelp() {
		return slices.Concat(words[:1], names, []string{"--help"}), nil
	}
	var global, own []string
	for _, f := range l.flags {
		switch {
		case len(names) > 0 && findFlag(l.command().Flags, f.name) != nil:
			own = append(own, f.words...)
		case findFlag(app.Flags, f.name) != nil:
			global = append(global, f.words...)
		default:
			return nil, l.usageError("unknown flag --%s%s", f.name, suggest(f.name, "--", flagNames(l.command().Flags, app.Flags)))
		}
	}
	if err := l.checkArgs(); err != nil {
		return nil, err
	}
	return slices.Concat(words[:1], global, names, own, []string{"--"}, l.args), nil
}

func newCommandLine(app *cli.App) *commandLine {
	return &commandLine{commands: []*cli.Command{{Name: app.Name, Flags: app.Flags, Subcommands: app.Commands}}, argsBeforeDashes: -1}
}

func (l *commandLine) command() *cli.Command { return l.commands[len(l.commands)-1] }

func (l *commandLine) scan(words []string) error {
	for len(words) > 0 {
		word := words[0]
		words = words[1:]
		switch {
		case word == "--":
			l.argsBeforeDashes = len(l.args)
			l.args = append(l.args, words...)
			return nil
		case len(word) > 1 && word[0] == '-':
			name, _, hasValue := strings.Cut(strings.TrimLeft(word, "-"), "=")
			f := typedFlag{name, []string{word}}
			if !hasValue && l.takesValue(name) {
				if len(words) == 0 {
					return l.usageError("--%s needs a value", name)
				}
				f.words = append(f.words, words[0])
				words = words[1:]
			}
			if f.isAge() && len(words) > 0 && words[0] == "ago" {
				f.words[1] += " ago"
				words = words[1:]
			}
			l.flags = append(l.flags, f)
		case word == "help" && len(l.command().Subcommands) > 0:
			l.flags = append(l.flags, typedFlag{name: "help"})
		case len(l.command().Subcommands) > 0:
			next := l.command().Command(word)
			if next == nil {
				return l.usageError("unknown command %q%s", word, suggest(word, "", commandNames(l.command().Subcommands)))
			}
			l.commands = append(l.commands, next)
		default:
			l.args = append(l.args, word)
		}
	}
	return nil
}

// isAge reports whether f is the start of an unquoted --at 10m ago.
func (f typedFlag) isAge() bool {
	if f.name != "at" || len(f.words) != 2 {
		return false
	}
	_, err := human.ParseDuration(f.words[1])
	return err == nil
}

// takesValue reports whether the named flag takes a value. A flag may come before its
// command, so the flags of all subcommands count too.
func (l *commandLine) takesValue(name string) bool {
	f := findFlag(slices.Concat(l.command().Flags, l.commands[0].Flags, subcommandFlags(l.command())), name)
	return f != nil && f.TakesValue()
}

func subcommandFlags(command *cli.Command) []cli.Flag {
	var flags []cli.Flag
	for _, sub := range command.Subcommands {
		flags = slices.Concat(flags, sub.Flags, subcommandFlags(sub))
	}
	return flags
}

func (l *commandLine) wantsHelp() bool {
	return slices.ContainsFunc(l.flags, func(f typedFlag) bool { return f.name == "help" || f.name == "h" })
}

// checkArgs compares the arguments with the command's ArgsUsage. There, an optional
// argument has brackets, and "[-- …]" stands for a program to run.
func (l *commandLine) checkArgs() error {
	usage, _, takesProgram := strings.Cut(l.command().ArgsUsage, "[-- ")
	wanted := strings.Fields(usage)
	given := len(l.args)
	if takesProgram && l.argsBeforeDashes >= 0 && l.argsBeforeDashes <= len(wanted) {
		if l.argsBeforeDashes == given {
			return l.usageError("a command must follow --")
		}
		given = min(given, len(wanted))
		if l.argsBeforeDashes > 0 {
			given = l.argsBeforeDashes
		}
	}
	switch {
	case given > len(wanted):
		return l.usageError("unexpected argument %q", l.args[len(wanted)])
	case given < len(wanted) && !strings.HasPrefix(wanted[given], "["):
		return l.usageError("%s is missing", wanted[given])
	}
	if empty := slices.Index(l.args[:given], ""); empty >= 0 {
		return l.usageError("%s is empty", strings.Trim(wanted[empty], "[]"))
	}
	return nil
}

func (l *commandLine) usageError(format string, args ...any) error {
	var path []string
	for _, command := range l.commands {
		path = append(path, command.Name)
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
