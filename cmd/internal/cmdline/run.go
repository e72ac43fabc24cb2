package cmdline

import (
	"context"
	"io"
	"strings"

	"github.com/urfave/cli/v2"
)

const commandHelp = `{{.HelpName}}: {{.Usage}}

Usage:
   {{.HelpName}}{{if .VisibleFlags}} [flags]{{end}}{{if .ArgsUsage}} {{.ArgsUsage}}{{end}}{{if .VisibleCommands}} [COMMAND]{{end}}
{{if .Description}}
{{.Description}}
{{end}}{{if .VisibleCommands}}
Commands:{{range .VisibleCommands}}
   {{join .Names ", "}}{{"\t"}}{{.Usage}}{{end}}
{{end}}
Flags:{{range .VisibleFlags}}
   {{wrapFlagHelp .}}{{end}}

The global flags are listed by graft --help.
`

const appHelp = `{{.Name}}: {{.Usage}}

Usage:
   {{.Name}} COMMAND [flags] [arguments]

{{.Description}}
{{$category := ""}}{{range .VisibleCommands}}{{if ne .Category $category}}{{$category = .Category}}
{{.Category}}:
{{end}}   {{printf "%-17s" (join .Names ", ")}}{{.Usage}}
{{end}}
Global flags:{{range .VisibleFlags}}
   {{wrapFlagHelp .}}{{end}}

Each command has an example in graft COMMAND --help.
`

// Run runs the command that words name. If the command line is wrong, Run prints
// nothing and returns a *UsageError.
func Run(ctx context.Context, app *cli.App, words []string) error {
	app.HideHelpCommand = true
	cli.AppHelpTemplate = appHelp
	cli.CommandHelpTemplate = commandHelp
	cli.SubcommandHelpTemplate = commandHelp
	cli.HelpPrinter = func(w io.Writer, template string, data any) {
		cli.HelpPrinterCustom(w, template, data, map[string]any{"wrapFlagHelp": wrapFlagHelp})
	}
	app.OnUsageError = badFlagValue
	app.ExitErrHandler = func(*cli.Context, error) {}
	if app.Action == nil {
		app.Action = missingCommand
	}
	configureCommands(app.Commands)
	words, err := arrange(app, words)
	if err != nil {
		return err
	}
	return app.RunContext(ctx, words)
}

// wrapFlagHelp wraps a flag's help so that it fits in 80 columns beside the longest
// flag name.
func wrapFlagHelp(f cli.Flag) string {
	const width = 50
	text, usage, _ := strings.Cut(f.String(), "\t")
	column := 0
	separator := "\t"
	for word := range strings.FieldsSeq(usage) {
		if column > 0 && column+len(word) > width {
			column = 0
			separator = "\n\t"
		}
		text += separator + word
		column += len(word) + 1
		separator = " "
	}
	return text
}

// configureCommands applies the settings that all commands and subcommands share.
func configureCommands(commands []*cli.Command) {
	for _, command := range commands {
		command.HideHelpCommand = true
		command.OnUsageError = badFlagValue
		if command.Action == nil {
			command.Action = missingCommand
		}
		for _, f := range command.Flags {
			if f, ok := f.(*cli.BoolFlag); ok {
				f.DisableDefaultText = true
			}
		}
		configureCommands(command.Subcommands)
	}
}

func badFlagValue(_ *cli.Context, err error, _ bool) error {
	return Usagef("%s", strings.Replace(err.Error(), "for flag -", "for --", 1))
}

func missingCommand(c *cli.Context) error {
	return Usagef("a command is missing; see `%s --help`", c.Command.HelpName)
}
