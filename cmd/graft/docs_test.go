package main

import (
	"os"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestEveryCommandIsDocumented(t *testing.T) {
	var docs string
	for _, page := range []string{"commands.md", "server.md"} {
		text, _ := os.ReadFile("../../docs/" + page)
		docs += string(text)
	}
	var walk func(path string, verbs []*cli.Command, flags []cli.Flag)
	walk = func(path string, verbs []*cli.Command, flags []cli.Flag) {
		for _, f := range flags {
			if name := "--" + f.Names()[0]; !strings.Contains(docs, name) {
				t.Errorf("the docs lack %s of %s", name, path)
			}
		}
		for _, verb := range verbs {
			path := path + " " + verb.Name
			if _, example, _ := strings.Cut(verb.Description, "Example:\n"); !strings.Contains(example, path) {
				t.Errorf("the help of %s has no example", path)
			}
			if !strings.Contains(docs, strings.TrimPrefix(path, "graft ")) {
				t.Errorf("the docs lack %s", path)
			}
			walk(path, verb.VisibleCommands(), verb.VisibleFlags())
		}
	}
	app := newApp()
	walk(app.Name, app.VisibleCommands(), app.VisibleFlags())
}
