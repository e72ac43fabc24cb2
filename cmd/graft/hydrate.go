package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
)

func hydrateCommand() *cli.Command {
	return &cli.Command{
		Name:      "hydrate",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "download every page and keep it, for working offline",
		Description: `The pages are never evicted, whatever --cache-size says. The local copy stays
complete as new commits are pulled.

Example:
   graft hydrate orders
   graft hydrate orders --release`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "release", Usage: "let the pages be evicted again"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			if c.Bool("release") {
				return cl.Dehydrate(c.Context, c.Args().First())
			}
			v, err := cl.Open(c.Context, c.Args().First())
			if err != nil {
				return err
			}
			status, err := v.Hydrate(c.Context)
			if err == nil {
				ui.Note("hydrated: all %s of %s are on this disk", human.Size(status.CachedBytes), v.Label())
			}
			return err
		}),
	}
}
