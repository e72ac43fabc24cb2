package cmdline

import (
	"errors"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func testApp() *cli.App {
	text := func(name string) cli.Flag { return &cli.StringFlag{Name: name} }
	return &cli.App{
		Name:  "graft",
		Flags: []cli.Flag{text("remote"), text("cache-size")},
		Commands: []*cli.Command{
			{Name: "mount", ArgsUsage: "VOLUME PATH [-- COMMAND...]", Flags: []cli.Flag{text("at"), &cli.BoolFlag{Name: "create"}}},
			{Name: "fork", Aliases: []string{"f"}, ArgsUsage: "VOLUME [NAME]", Flags: []cli.Flag{text("at")}},
			{Name: "server", Flags: []cli.Flag{text("cache-size")}},
			{Name: "token", Subcommands: []*cli.Command{{Name: "issue", Flags: []cli.Flag{text("ttl")}}}},
		},
	}
}

// checkRewrites splits each key of cases at spaces, and passes the words to rewrite. The
// value is the wanted result joined by commas, or "!" and a part of the wanted usage error.
func checkRewrites(t *testing.T, rewrite func([]string) ([]string, error), cases map[string]string) {
	t.Helper()
	for typed, want := range cases {
		words, err := rewrite(strings.Split(typed, " "))
		var usage *UsageError
		if part, fails := strings.CutPrefix(want, "!"); fails {
			if !errors.As(err, &usage) || !strings.Contains(err.Error(), part) {
				t.Errorf("%q gives %q, %v; want a usage error with %q", typed, words, err, part)
			}
		} else if got := strings.Join(words, ","); got != want || err != nil {
			t.Errorf("%q gives %q, %v; want %q", typed, got, err, want)
		}
	}
}

func TestArrange(t *testing.T) {
	checkRewrites(t, func(words []string) ([]string, error) { return arrange(testApp(), append([]string{"g"}, words...)) }, map[string]string{
		"mount v --create p --remote u":  "g,--remote,u,mount,--create,--,v,p",
		"--at 3 --remote=u f v":          "g,--remote=u,fork,--at,3,--,v",
		"fork v - --at -1":               "g,fork,--at,-1,--,v,-",
		"fork v --at 10m ago":            "g,fork,--at,10m ago,--,v",
		"fork v --at 10 ago":             "g,fork,--at,10,--,v,ago",
		"fork help":                      "g,fork,--,help",
		"fork -- -v --at":                "g,fork,--,-v,--at",
		"mount v p -- ls --at --help --": "g,mount,--,v,p,ls,--at,--help,--",
		"--cache-size 1G server":         "g,server,--cache-size,1G,--",
		"token --ttl 1d issue":           "g,token,issue,--ttl,1d,--",
		"help token issue":               "g,token,issue,--help",
		"mount v -h --bad":               "g,mount,--help",
		"mout":                           `!"mout" (did you mean mount?)`,
		"mount v p --craete":             "!(did you mean --create?); see `graft mount --help`",
		"server --at 3":                  "!unknown flag --at",
		"fork v --at":                    "!--at needs a value",
		"mount v":                        "!PATH is missing",
		"mount v -- ls":                  "!PATH is missing",
		"mount v p ls":                   `!unexpected argument "ls"`,
		"mount v p q -- ls":              `!unexpected argument "q"`,
		"mount v p --":                   "!a command must follow",
		"fork v ":                        "!NAME is empty",
	})
}

func TestComplete(t *testing.T) {
	volumes := func() []string { return []string{"orders", "other", "orders", "x"} }
	checkRewrites(t, func(words []string) ([]string, error) { return Complete(testApp(), words, volumes), nil }, map[string]string{
		"--remote u mo":    "mount",
		"token ":           "issue",
		"mount --c":        "--cache-size,--create",
		"mount --create o": "orders,other",
		"mount orders ":    "",
		"mount --at ":      "",
		"mount v p -- --":  "",
	})
}

func TestFromMountHelper(t *testing.T) {
	checkRewrites(t, func(words []string) ([]string, error) { return FromMountHelper(words, "x") }, map[string]string{
		"v /p -n -o rw,remote=s3://b/p?a=b&c=d,_netdev,x-systemd.requires=g": "graft,mount,--x,--remote=s3://b/p?a=b&c=d,--,v,/p",
		"v /p -o ro,allow_other,sync=pull -t graft":                          "graft,mount,--x,--read-only,--allow-other,--sync=pull,--,v,/p",
		"v /p -s -o odd": "graft,mount,--x,--,v,/p",
		"v /p -f":        "",
		"v /p -o odd":    `!unknown mount option "odd"`,
		"v /p -o sync":   `!unknown mount option "sync"`,
		"v /p -o suid":   `!unknown mount option "suid"`,
		"v":              "!usage",
	})
}
