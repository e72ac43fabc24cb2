package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/cmdline"
)

func TestEveryHelpHasAnExample(t *testing.T) {
	for path, command := range commandsByPath("graft", newApp().VisibleCommands()) {
		if _, example, _ := strings.Cut(command.Description, "Example:\n"); !strings.Contains(example, path) {
			t.Errorf("the help of %s has no example", path)
		}
	}
}

// roffMarkup matches the requests and escapes of roff that carry no text.
var roffMarkup = regexp.MustCompile(`(?m)^\.(PP|EX|EE)$|\\f[BIPR]|\\&`)

func collapseSpaces(text string) string { return strings.Join(strings.Fields(text), " ") }

// TestManPageHasAllHelp would also catch a help text that is mistaken for Markdown.
func TestManPageHasAllHelp(t *testing.T) {
	app := newApp()
	page, err := cmdline.ManPage(app, "1.2.3")
	if err != nil {
		t.Fatal(err)
	}
	page = collapseSpaces(roffMarkup.ReplaceAllString(page, ""))
	want := func(section string, texts ...string) {
		t.Helper()
		for _, text := range texts {
			if !strings.Contains(section, collapseSpaces(text)) {
				t.Errorf("the man page lacks %q", text)
			}
		}
	}
	wantFlags := func(section string, flags []cli.Flag) {
		t.Helper()
		for _, f := range flags {
			_, help, _ := strings.Cut(f.String(), "\t")
			want(section, append(spellings([]cli.Flag{f}), help)...)
		}
	}

	want(page, `.TH GRAFT 1 "" "graft 1.2.3"`, `.SH NAME graft \- `+app.Usage, app.Description, "--at=POINT", "[$GRAFT_REMOTE]",
		".SH EXIT STATUS", ".SH MOUNT HELPER mount -t graft", ".SH SEE ALSO fusermount3(1), fstab(5)")
	general, _, _ := strings.Cut(page, ".SH COMMANDS")
	wantFlags(general, app.VisibleFlags())
	commands := commandsByPath("graft", app.VisibleCommands())
	for path, command := range commands {
		summary := strings.ToUpper(command.Usage[:1]) + command.Usage[1:]
		_, section, found := strings.Cut(page, collapseSpaces(".SS "+path+" "+command.ArgsUsage+" "+summary))
		if !found {
			t.Errorf("the man page lacks %s", path)
			continue
		}
		section, _, _ = strings.Cut(section, ".SS ")
		want(section, command.Description)
		wantFlags(section, command.VisibleFlags())
	}
	if got := strings.Count(page, ".SS "); got != len(commands) {
		t.Errorf("the man page has %d commands, want the %d visible ones", got, len(commands))
	}
}
