package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

const (
	// referencePage has an entry for each command. An entry starts at the heading
	// "### NAME", and ends at the next heading of that level or above.
	referencePage = "docs/commands.md"
	// serverPage explains the flags that the entries of server and token only list.
	serverPage = "docs/server.md"
	// globalEntry is the heading of the entry for the global flags.
	globalEntry = "Global flags"
)

var (
	headingPattern   = regexp.MustCompile(`(?m)^(#{1,3}) (.*)$`)
	flagPattern      = regexp.MustCompile(`(?:^|[^\w-])(--\w[\w-]*|-[a-z]\b)`)
	firstCellPattern = regexp.MustCompile("(?m)^\\| (`-.*?) \\|")
	codeBlockPattern = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```")
	codeSpanPattern  = regexp.MustCompile("`[^`]+`")
	// commandPattern matches a call of graft in a line of shell, up to the end of that call.
	commandPattern = regexp.MustCompile(`(?m)(?:^|[$;&|(] ?|sudo )graft ([^\n;&|)#>]*)`)
	// commandWordPattern tells the name of a command from a placeholder, a flag or a version.
	commandWordPattern = regexp.MustCompile(`^[a-z][a-z-]*$`)
)

// commandsByPath returns the visible commands under names such as "remote set".
func commandsByPath(parent string, commands []*cli.Command) map[string]*cli.Command {
	all := map[string]*cli.Command{}
	for _, command := range commands {
		path := strings.TrimSpace(parent + " " + command.Name)
		all[path] = command
		maps.Copy(all, commandsByPath(path, command.VisibleCommands()))
	}
	return all
}

// spellings returns every name of the flags, with its dashes.
func spellings(flags []cli.Flag) (names []string) {
	for _, f := range flags {
		for _, name := range f.Names() {
			names = append(names, strings.Repeat("-", min(len(name), 2))+name)
		}
	}
	return names
}

// flagsIn returns the whole words of text that look like flags.
func flagsIn(text string) (names []string) {
	for _, match := range flagPattern.FindAllStringSubmatch(text, -1) {
		names = append(names, match[1])
	}
	return names
}

// readDocs returns the README and the pages of docs/, by their paths in the repository.
func readDocs(t *testing.T) map[string]string {
	t.Helper()
	paths, err := filepath.Glob("../../docs/*.md")
	if err != nil {
		t.Fatal(err)
	}
	pages := map[string]string{}
	for _, path := range append(paths, "../../README.md") {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		pages[strings.TrimPrefix(path, "../../")] = string(text)
	}
	return pages
}

// A docsChecker compares the docs with the commands and flags that exist.
type docsChecker struct {
	app      *cli.App
	commands map[string]*cli.Command
	problems []string
}

// checkDocs returns a sentence for each difference between the app and the pages.
func checkDocs(app *cli.App, pages map[string]string) []string {
	c := &docsChecker{app: app, commands: commandsByPath("", app.VisibleCommands())}
	c.checkEntries(pages[referencePage])
	for _, path := range []string{"server", "token issue"} {
		c.requireFlags(serverPage, pages[serverPage], c.commands[path].VisibleFlags())
	}
	// The other pages also name flags of other programs, such as docker.
	for _, page := range []string{referencePage, serverPage} {
		c.checkFlagsExist(page, pages[page])
	}
	for page, text := range pages {
		// The pages on stored formats quote magic strings, such as "graft replica".
		if !strings.HasSuffix(page, "-format.md") {
			c.checkCommandLines(page, text)
		}
	}
	slices.Sort(c.problems)
	return slices.Compact(c.problems)
}

func (c *docsChecker) report(format string, args ...any) {
	c.problems = append(c.problems, fmt.Sprintf(format, args...))
}

// checkEntries checks that the entries and the commands match one to one.
func (c *docsChecker) checkEntries(page string) {
	entries := map[string]string{}
	bodies := headingPattern.Split(page, -1)[1:]
	for i, heading := range headingPattern.FindAllStringSubmatch(page, -1) {
		if heading[1] == "###" {
			entries[heading[2]] = bodies[i]
		}
	}
	for title := range entries {
		// The headings of other sections start with a capital letter.
		if title == strings.ToLower(title) && c.commands[title] == nil {
			c.report("there is an entry for %q, which is no command", title)
		}
	}
	c.checkEntry(globalEntry, entries[globalEntry], c.app.VisibleFlags())
	for path, command := range c.commands {
		entry, ok := entries[path]
		if !ok {
			c.report("there is no entry for %q", path)
			continue
		}
		for _, alias := range command.Aliases {
			if !strings.Contains(entry, "`"+alias+"`") {
				c.report("the entry %q lacks the alias %s", path, alias)
			}
		}
		c.checkEntry(path, entry, command.VisibleFlags())
	}
}

// checkEntry checks that an entry names all its flags, and that its tables define no others.
func (c *docsChecker) checkEntry(title, entry string, flags []cli.Flag) {
	c.requireFlags(fmt.Sprintf("the entry %q", title), entry, flags)
	for _, cell := range firstCellPattern.FindAllStringSubmatch(entry, -1) {
		for _, name := range flagsIn(cell[1]) {
			if !slices.Contains(spellings(flags), name) {
				c.report("the entry %q defines %s, which is not its flag", title, name)
			}
		}
	}
}

func (c *docsChecker) requireFlags(where, text string, flags []cli.Flag) {
	for _, name := range spellings(flags) {
		if !slices.Contains(flagsIn(text), name) {
			c.report("%s lacks %s", where, name)
		}
	}
}

// checkFlagsExist checks that each long flag on a page belongs to some command.
func (c *docsChecker) checkFlagsExist(page, text string) {
	known := append(spellings(c.app.VisibleFlags()), "--help")
	for _, command := range c.commands {
		known = append(known, spellings(command.VisibleFlags())...)
	}
	for _, name := range flagsIn(text) {
		if strings.HasPrefix(name, "--") && !slices.Contains(known, name) {
			c.report("%s names %s, which no command has", page, name)
		}
	}
}

// checkCommandLines checks each call of graft in a page's shell blocks and code spans.
func (c *docsChecker) checkCommandLines(page, text string) {
	var code []string
	for _, block := range codeBlockPattern.FindAllStringSubmatch(text, -1) {
		if block[1] == "sh" || block[1] == "console" {
			code = append(code, strings.ReplaceAll(block[2], "\\\n", " "))
		}
	}
	for _, span := range codeSpanPattern.FindAllString(codeBlockPattern.ReplaceAllString(text, ""), -1) {
		code = append(code, strings.ReplaceAll(strings.Trim(span, "`"), "\n", " "))
	}
	for _, match := range commandPattern.FindAllStringSubmatch(strings.Join(code, "\n"), -1) {
		// The words after "--" belong to another program.
		line, _, _ := strings.Cut(match[1], "-- ")
		c.checkCommandLine(page, line)
	}
}

func (c *docsChecker) checkCommandLine(page, line string) {
	command := &cli.Command{Subcommands: c.app.Commands}
	for word := range strings.FieldsSeq(line) {
		if len(command.Subcommands) == 0 || !commandWordPattern.MatchString(word) {
			break
		}
		command = command.Command(word)
		if command == nil {
			c.report("%s has `graft %s`, but there is no command %s", page, line, word)
			return
		}
	}
	if command.Name == "" {
		return // the line has a placeholder or a global flag in place of the command
	}
	known := slices.Concat(spellings(command.VisibleFlags()), spellings(c.app.VisibleFlags()), []string{"--help"})
	for _, name := range flagsIn(line) {
		if !slices.Contains(known, name) {
			c.report("%s has `graft %s`, but that command has no %s", page, line, name)
		}
	}
}

func TestEveryCommandIsDocumented(t *testing.T) {
	for _, problem := range checkDocs(newApp(), readDocs(t)) {
		t.Error(problem)
	}
}

// TestDocsCheckFindsEachKindOfMistake makes one mistake at a time in the real docs.
func TestDocsCheckFindsEachKindOfMistake(t *testing.T) {
	const end = "### completion\n"
	for _, test := range []struct{ name, page, old, replacement, want string }{
		{"missing command", referencePage, "### pull\n", "", `no entry for "pull"`},
		{"missing subcommand", referencePage, "### daemon push\n", "", `no entry for "daemon push"`},
		{"missing alias", referencePage, "`ls`", "It", `"list" lacks the alias ls`},
		{"missing short flag", referencePage, ", `-f`", "", `"mount" lacks -f`},
		{"flag only in other entries", referencePage, "`--force` | Unmount", "Unmount", `"unmount" lacks --force`},
		{"flag only within a longer word", referencePage, "--limit", "--limits", `"log" lacks --limit`},
		{"missing global flag", referencePage, "`--token-file FILE`", "", `"Global flags" lacks --token-file`},
		{"unexplained server flag", serverPage, "--log-level", "", "server.md lacks --log-level"},
		{"entry for no command", referencePage, end, "### remote clear\n" + end, `"remote clear", which is no command`},
		{"flag of no command", referencePage, end, end + "Try `--fast`.\n", "names --fast"},
		{"table row for another command's flag", referencePage, end, end + "| `--json` | JSON |\n", `"completion" defines --json`},
		{"call of no command", "README.md", "\n## ", "\nRun `graft sync`.\n## ", "no command sync"},
		{"call of no subcommand", "README.md", "\n## ", "\n```console\n$ graft daemon start\n```\n## ", "no command start"},
		{"call with another command's flag", "README.md", "\n## ", "\n```sh\ngraft push v \\\n  --force\n```\n## ", "has no --force"},
	} {
		t.Run(test.name, func(t *testing.T) {
			pages := readDocs(t)
			pages[test.page] = strings.ReplaceAll(pages[test.page], test.old, test.replacement)
			if problems := strings.Join(checkDocs(newApp(), pages), "\n"); !strings.Contains(problems, test.want) {
				t.Errorf("the check reports %q, want %q", problems, test.want)
			}
		})
	}
}
