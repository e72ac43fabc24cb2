package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"graft"
	"graft/cmd/internal/human"
)

func globalFlags() []cli.Flag {
	cacheSize := sizeFlag("cache-size", "10GiB", "keep up to `SIZE` of pages that the remote also has")
	cacheSize.EnvVars = []string{"GRAFT_CACHE_SIZE"}
	return []cli.Flag{
		&cli.StringFlag{Name: "data-dir", EnvVars: []string{"GRAFT_DATA_DIR"}, Usage: "keep this client's state in `DIR`", DefaultText: "~/.local/share/graft; /var/lib/graft for root"},
		&cli.StringFlag{Name: "remote", EnvVars: []string{"GRAFT_REMOTE"}, Usage: "the file:, s3: or http(s): `URL` where volumes live", DefaultText: "the volume's own, else DIR/remote"},
		&cli.StringFlag{Name: "token-file", Usage: "read a server's token from `FILE`; $GRAFT_TOKEN holds the token itself"},
		cacheSize,
	}
}

// A parsed is a flag's value, checked while the command line is read.
type parsed[T any] struct {
	parse func(string) (T, error)
	text  string
	value T
}

func (p *parsed[T]) Set(text string) (err error) {
	p.text = text
	p.value, err = p.parse(text)
	return err
}

func (p *parsed[T]) String() string { return p.text }

// parsedFlag makes a flag whose value is the zero T if it has no default.
func parsedFlag[T any](name, byDefault, usage string, parse func(string) (T, error)) *cli.GenericFlag {
	p := &parsed[T]{parse: parse}
	if byDefault != "" {
		if err := p.Set(byDefault); err != nil {
			panic(err)
		}
	}
	return &cli.GenericFlag{Name: name, Usage: usage, Value: p}
}

func flagValue[T any](c *cli.Context, name string) T { return c.Generic(name).(*parsed[T]).value }

func sizeFlag(name, byDefault, usage string) *cli.GenericFlag {
	return parsedFlag(name, byDefault, usage, human.ParseSize)
}

func sizeOf(c *cli.Context, name string) int64 { return flagValue[int64](c, name) }

func durationFlag(name, byDefault, usage string) *cli.GenericFlag {
	return parsedFlag(name, byDefault, usage, human.ParseDuration)
}

func durationOf(c *cli.Context, name string) time.Duration { return flagValue[time.Duration](c, name) }

func atFlag(usage string) *cli.GenericFlag {
	return parsedFlag("at", "", usage+`: 42, "2026-03-01 14:05" or "10m ago"`, func(text string) (graft.Point, error) {
		return human.ParsePoint(text, time.Now())
	})
}

func pointOf(c *cli.Context) graft.Point { return flagValue[graft.Point](c, "at") }
