package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func createCommand() *cli.Command {
	return &cli.Command{
		Name:      "create",
		Category:  categoryEveryDay,
		ArgsUsage: "[NAME]",
		Usage:     "create an empty volume, and print its id",
		Description: `A name must be unique in its remote. It has up to 128 characters, which are
letters, digits and ._- and it starts with a letter or a digit.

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
