package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func forkCommand() *cli.Command {
	return &cli.Command{
		Name:      "fork",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME [NAME]",
		Usage:     "create a new volume from a commit, and print its id",
		Description: `A fork copies no pages. It keeps working if its parent is deleted.

Example:
   graft fork orders orders-test
   graft fork orders yesterday --at "1d ago"`,
		Flags: []cli.Flag{
			atFlag("instead of the newest commit, fork the one at `POINT`"),
		},
		Action: withVolume(func(c *cli.Context, v *client.Volume) error {
			fork, err := v.Fork(c.Context, c.Args().Get(1), pointOf(c))
			if err != nil {
				return err
			}
			return ui.Result(fork.ID.String())
		}),
	}
}
