package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func createCommand() *cli.Command {
	return &cli.Command{
		Name:      "create",
		Category:  everyDay,
		ArgsUsage: "[NAME]",
		Usage:     "make an empty volume, and print its id",
		Description: `A name is unique in its remote, and has up to 128 letters, digits and ._- of
which the first is a letter or a digit.

Example:
   graft create orders
   graft create orders --remote s3://bucket/prefix`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			v, err := cl.Create(c.Context, c.Args().First())
			if err != nil {
				return err
			}
			return ui.Result(v.ID.String())
		}),
	}
}
