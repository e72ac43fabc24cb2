package main

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"graft"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/human"
)

func globalFlags() []cli.Flag {
	cacheSize := sizeFlag("cache-size", "10GiB", "cache up to `SIZE` of pages; unpushed pages do not count. The size is saved for later commands")
	cacheSize.EnvVars = []string{"GRAFT_CACHE_SIZE"}
	return []cli.Flag{
		&cli.StringFlag{Name: "data-dir", EnvVars: []string{"GRAFT_DATA_DIR"}, Usage: "keep this client's state in `DIR`", DefaultText: "~/.local/share/graft; /var/lib/graft for root"},
		&cli.StringFlag{Name: "remote", EnvVars: []string{"GRAFT_REMOTE"}, Usage: "the file:, s3: or http(s): `URL` of the remote", DefaultText: "the volume's own remote, or else the one that graft remote prints"},
		&cli.StringFlag{Name: "token-file", Usage: "read a server's token from `FILE`; or put the token itself in $GRAFT_TOKEN"},
		cacheSize,
	}
}

// A parsedValue is a flag's value that is parsed as the command line is read, so that a
// bad value is a usage error.
type parsedValue[T any] struct {
	parse func(string) (T, error)
	text  string
	value T
}

func (p *parsedValue[T]) Set(text string) (err error) {
	p.text = text
	p.value, err = p.parse(text)
	return err
}

func (p *parsedValue[T]) String() string { return p.text }

// parsedFlag makes a flag with a parsedValue. If defaultText is empty, the default is the zero T.
func parsedFlag[T any](name, defaultText, usage string, parse func(string) (T, error)) *cli.GenericFlag {
	p := &parsedValue[T]{parse: parse}
	if defaultText != "" {
		if err := p.Set(defaultText); err != nil {
			panic(err)
		}
	}
	return &cli.GenericFlag{Name: name, Usage: usage, Value: p}
}

func flagValue[T any](c *cli.Context, name string) T { return c.Generic(name).(*parsedValue[T]).value }

func sizeFlag(name, defaultText, usage string) *cli.GenericFlag {
	return parsedFlag(name, defaultText, usage, human.ParseSize)
}

func sizeOf(c *cli.Context, name string) int64 { return flagValue[int64](c, name) }

func durationFlag(name, defaultText, usage string) *cli.GenericFlag {
	return parsedFlag(name, defaultText, usage, human.ParseDuration)
}

func durationOf(c *cli.Context, name string) time.Duration { return flagValue[time.Duration](c, name) }

func atFlag(usage string) *cli.GenericFlag {
	return parsedFlag("at", "", usage+`, such as 42, "2026-03-01 14:05" or "10m ago"`, func(text string) (graft.Point, error) {
		return human.ParsePoint(text, time.Now())
	})
}

func pointOf(c *cli.Context) graft.Point { return flagValue[graft.Point](c, "at") }

// timeoutOf refuses a --timeout of 0, which could mean either "never" or "at once".
func timeoutOf(c *cli.Context) (time.Duration, error) {
	timeout := durationOf(c, "timeout")
	if timeout == 0 && c.IsSet("timeout") {
		return 0, cmdline.Usagef("--timeout must be more than 0")
	}
	return timeout, nil
}

func countFlag(name, usage string) *cli.GenericFlag {
	return parsedFlag(name, "", usage, func(text string) (uint64, error) {
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return 0, errors.New("a count looks like 42")
		}
		return n, nil
	})
}

func countOf(c *cli.Context, name string) uint64 { return flagValue[uint64](c, name) }

// choiceFlag makes a flag that takes one of the choices. The first is the default.
func choiceFlag(name, usage string, choices ...string) *cli.GenericFlag {
	list := strings.Join(choices, ", ")
	return parsedFlag(name, choices[0], usage+": "+list, func(text string) (string, error) {
		if !slices.Contains(choices, text) {
			return "", errors.New("choose one of " + list)
		}
		return text, nil
	})
}

func choiceOf(c *cli.Context, name string) string { return flagValue[string](c, name) }

func jsonFlag() cli.Flag {
	return &cli.BoolFlag{Name: "json", Usage: "print a JSON array, for scripts"}
}
