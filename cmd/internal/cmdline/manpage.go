package cmdline

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"
)

const manualEnd = `.SH EXIT STATUS
0 when done, 1 on a failure, 2 on wrong usage, and 3 if the volume is in conflict.
.SH MOUNT HELPER
.nf
mount \-t graft orders /mnt/x \-o remote=s3://bucket/prefix
.fi
.PP
The options are the flags of graft mount and the global flags, without their dashes; ro is \-\-read\-only.
.SH SEE ALSO
.BR fusermount3 (1),
.BR fstab (5)
`

// Manual writes the help of all commands as a man page.
func Manual(w io.Writer, app *cli.App, version string) error {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH GRAFT 1 \"\" \"graft %s\"\n.SH NAME\n%s \\- %s\n", version, app.Name, app.Usage)
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B %s\nCOMMAND [flags] [arguments]\n.SH DESCRIPTION\n", app.Name)
	writeProse(&page, app.Description)
	page.WriteString(".SH GLOBAL FLAGS\n")
	writeFlags(&page, app.VisibleFlags())
	page.WriteString(".SH COMMANDS\n")
	configureCommands(app.Commands)
	writeVerbs(&page, app.Name, app.VisibleCommands())
	_, err := io.WriteString(w, page.String()+manualEnd)
	return err
}

func writeVerbs(page *strings.Builder, path string, commands []*cli.Command) {
	for _, command := range commands {
		fmt.Fprintf(page, ".SS %s\n", roff(path+" "+command.Name+" "+command.ArgsUsage))
		writeProse(page, strings.ToUpper(command.Usage[:1])+command.Usage[1:]+".\n\n"+command.Description)
		writeFlags(page, command.VisibleFlags())
		writeVerbs(page, path+" "+command.Name, command.VisibleCommands())
	}
}

func writeFlags(page *strings.Builder, flags []cli.Flag) {
	for _, f := range flags {
		names, usage, _ := strings.Cut(f.String(), "\t")
		fmt.Fprintf(page, ".TP\n.B %s\n%s\n", roff(names), roff(usage))
	}
}

// writeProse lets man fill the paragraphs, but for those with indented lines.
func writeProse(page *strings.Builder, text string) {
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		layout := ".PP\n%s\n"
		if strings.Contains(paragraph, "\n ") {
			layout = ".PP\n.nf\n%s\n.fi\n"
		}
		fmt.Fprintf(page, layout, roff(paragraph))
	}
}

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "\n.", "\n\\&.").Replace
