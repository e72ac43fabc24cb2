package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
)

func deleteCommand() *cli.Command {
	return &cli.Command{
		Name:      "delete",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "delete a volume permanently",
		Description: `The volume's name can then be used again. Its forks are not affected. This
client's copy is deleted too. graft gc frees the space in the remote.

Example:
   graft delete orders-test --yes`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "yes", Usage: "confirm the deletion, which cannot be undone"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			if !c.Bool("yes") {
				return cmdline.Usagef("deleting cannot be undone: confirm with `graft delete %s --yes`", c.Args().First())
			}
			return cl.Delete(c.Context, c.Args().First())
		}),
	}
}
