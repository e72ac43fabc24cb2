package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
)

func deleteCommand() *cli.Command {
	return &cli.Command{
		Name:      "delete",
		Category:  history,
		ArgsUsage: "VOLUME",
		Usage:     "delete a volume for good",
		Description: `Its name is free again, and its forks live on. graft gc frees the space. This
client's copy goes too.

Example:
   graft delete orders-test --yes`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "yes", Usage: "confirm that it cannot be undone"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			if !c.Bool("yes") {
				return cmdline.Usagef("deleting cannot be undone: confirm with `graft delete %s --yes`", c.Args().First())
			}
			return cl.Delete(c.Context, c.Args().First())
		}),
	}
}
