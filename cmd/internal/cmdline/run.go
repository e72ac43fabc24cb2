package cmdline

import (
	"context"
	"io"
	"strings"

	"github.com/urfave/cli/v2"
)

const verbHelp = `{{.HelpName}}: {{.Usage}}

Usage:
   {{.HelpName}}{{if .VisibleFlags}} [flags]{{end}}{{if .ArgsUsage}} {{.ArgsUsage}}{{end}}{{if .VisibleCommands}} [COMMAND]{{end}}
{{if .Description}}
{{.Description}}
{{end}}{{if .VisibleCommands}}
Commands:{{range .VisibleCommands}}
   {{join .Names ", "}}{{"\t"}}{{.Usage}}{{end}}
{{end}}
Flags:{{range .VisibleFlags}}
   {{fold .}}{{end}}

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
   {{fold .}}{{end}}

Each command has an example in graft COMMAND --help.
`

// Run runs the command that words name. All that is wrong with the words
// themselves is a *UsageError, and nothing is printed for it.
func Run(ctx context.Context, app *cli.App, words []string) error {
	app.HideHelpCommand = true
	cli.AppHelpTemplate = appHelp
	cli.CommandHelpTemplate, cli.SubcommandHelpTemplate = verbHelp, verbHelp
	cli.HelpPrinter = func(w io.Writer, template string, data any) {
		cli.HelpPrinterCustom(w, template, data, map[string]any{"fold": fold})
	}
	app.OnUsageError = badValue
	app.ExitErrHandler = func(*cli.Context, error) {}
	if app.Action == nil {
		app.Action = missingVerb
	}
	prepare(app.Commands)
	words, err := arrange(app, words)
	if err != nil {
		return err
	}
	return app.RunContext(ctx, words)
}

// fold breaks a flag's help so that it fits 80 columns beside the longest name.
func fold(f cli.Flag) string {
	const width = 50
	text, usage, _ := strings.Cut(f.String(), "\t")
	column, gap := 0, "\t"
	for word := range strings.FieldsSeq(usage) {
		if column > 0 && column+len(word) > width {
			column, gap = 0, "\n\t"
		}
		text += gap + word
		column, gap = column+len(word)+1, " "
	}
	return text
}

func prepare(verbs []*cli.Command) {
	for _, verb := range verbs {
		verb.HideHelpCommand = true
		verb.OnUsageError = badValue
		if verb.Action == nil {
			verb.Action = missingVerb
		}
		for _, f := range verb.Flags {
			if f, ok := f.(*cli.BoolFlag); ok {
				f.DisableDefaultText = true
			}
		}
		prepare(verb.Subcommands)
	}
}

func badValue(_ *cli.Context, err error, _ bool) error {
	return Usagef("%s", strings.Replace(err.Error(), "for flag -", "for --", 1))
}

func missingVerb(c *cli.Context) error {
	return Usagef("a command is missing; see `%s --help`", c.Command.HelpName)
}
