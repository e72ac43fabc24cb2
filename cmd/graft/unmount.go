package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
)

const unmountTimeout = 10 * time.Second

func unmountCommand() *cli.Command {
	return &cli.Command{
		Name:      "unmount",
		Aliases:   []string{"umount"},
		Category:  categoryEveryDay,
		ArgsUsage: "VOLUME",
		Usage:     "commit, unmount and push",
		Description: `Commits that could not be pushed in time are safe on this disk, so the command
still succeeds.

Example:
   graft unmount orders
   graft unmount /mnt/x --timeout 2m`,
		Flags: []cli.Flag{
			durationFlag("timeout", unmountTimeout.String(), "try to push for `DURATION`; 0 skips the push"),
			&cli.BoolFlag{Name: "force", Usage: "detach the mount even if programs are using it"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			return cl.Unmount(c.Context, c.Args().First(), c.Bool("force"), durationOf(c, "timeout"))
		}),
	}
}
