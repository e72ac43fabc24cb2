package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func forkCommand() *cli.Command {
	return &cli.Command{
		Name:      "fork",
		Category:  history,
		ArgsUsage: "VOLUME [NAME]",
		Usage:     "make a new volume from a commit, and print its id",
		Description: `A fork copies no page, and outlives its parent.

Example:
   graft fork orders orders-test
   graft fork orders yesterday --at "1d ago"`,
		Flags: []cli.Flag{
			atFlag("fork `POINT`, not the newest commit"),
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
