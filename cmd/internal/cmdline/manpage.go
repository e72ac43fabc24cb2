package cmdline

import (
	"strings"

	"github.com/urfave/cli/v2"
)

// manTemplate is the man page in Markdown, which urfave/cli fills in and converts to
// roff. The library starts each command with "##". One more "#" makes the command a
// subsection of COMMANDS.
const manTemplate = `% GRAFT {{.SectionNum}} "" "graft {{.App.Version}}"

# NAME

{{.App.Name}} - {{.App.Usage}}

# SYNOPSIS

**{{.App.Name}}** COMMAND \[flags\] \[arguments\]

# DESCRIPTION

{{.App.Description}}

# GLOBAL FLAGS
{{range .GlobalArgs}}
{{.}}{{end}}
# COMMANDS
{{range .Commands}}
#{{.}}{{end}}
# EXIT STATUS

0 on success, 1 on a failure, 2 on wrong usage, and 3 if the volume is in conflict.

# MOUNT HELPER

    mount -t graft orders /mnt/x -o remote=s3://bucket/prefix

The options are the flags of graft mount and the global flags, without their dashes.
The option ro stands for --read-only.

# SEE ALSO

**fusermount3**(1), **fstab**(5)
`

// ManPage returns the help of all commands as a man page.
//
// The generator of urfave/cli prints only the name and Usage of a command or flag. It
// omits arguments, descriptions and environment variables. So ManPage gives it a copy of
// the app whose names and Usage texts include those.
func ManPage(app *cli.App, version string) (string, error) {
	configureCommands(app.Commands)
	cli.MarkdownDocTemplate = manTemplate
	page := &cli.App{
		Name:        app.Name,
		Usage:       app.Usage,
		Version:     version,
		Description: helpToMarkdown(app.Description),
		Flags:       manFlags(app.VisibleFlags()),
		Commands:    manCommands(app.Name, app.VisibleCommands()),
	}
	return page.ToManWithSection(1)
}

// manCommands returns the commands and all their subcommands as one flat list. Each is
// named as it is typed, such as "graft remote set URL".
func manCommands(parent string, commands []*cli.Command) []*cli.Command {
	var list []*cli.Command
	for _, command := range commands {
		path := parent + " " + command.Name
		summary := strings.ToUpper(command.Usage[:1]) + command.Usage[1:] + "."
		list = append(list, &cli.Command{
			Name:  escapeMarkdown(strings.TrimSpace(path + " " + command.ArgsUsage)),
			Usage: helpToMarkdown(summary + "\n\n" + command.Description),
			Flags: manFlags(command.VisibleFlags()),
		})
		list = append(list, manCommands(path, command.VisibleCommands())...)
	}
	return list
}

// manFlags returns flags that the generator prints as "--at=POINT: help". They are all
// BoolFlags, because it would print any other type as --at="".
func manFlags(flags []cli.Flag) []cli.Flag {
	var list []cli.Flag
	for _, f := range flags {
		// String gives "--at POINT", a tab, and the help with its default and variable.
		syntax, help, _ := strings.Cut(f.String(), "\t")
		name := f.Names()[0]
		if f.(cli.DocGenerationFlag).TakesValue() {
			name += "=" + strings.Fields(syntax)[1]
		}
		list = append(list, &cli.BoolFlag{Name: name, Aliases: f.Names()[1:], Usage: escapeMarkdown(help)})
	}
	return list
}

// helpToMarkdown lets man reflow the paragraphs of a help text. A paragraph with indented
// lines is an example or a table, so it becomes a code block and keeps its layout.
func helpToMarkdown(help string) string {
	paragraphs := strings.Split(help, "\n\n")
	for i, paragraph := range paragraphs {
		if strings.Contains(paragraph, "\n ") {
			paragraphs[i] = "```\n" + paragraph + "\n```"
		} else {
			paragraphs[i] = escapeMarkdown(paragraph)
		}
	}
	return strings.Join(paragraphs, "\n\n")
}

var escapeMarkdown = strings.NewReplacer(`\`, `\\`, "`", "\\`", "*", `\*`, "_", `\_`, "[", `\[`, "]", `\]`, "<", `\<`).Replace
