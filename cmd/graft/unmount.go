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
		Category:  everyDay,
		ArgsUsage: "VOLUME",
		Usage:     "commit, unmount and push",
		Description: `What could not be pushed in time is safe on this disk, and is no failure.

Example:
   graft unmount orders
   graft unmount /mnt/x --timeout 2m`,
		Flags: []cli.Flag{
			durationFlag("timeout", unmountTimeout.String(), "try to push for `DURATION`; 0 does not try"),
			&cli.BoolFlag{Name: "force", Usage: "detach the mount although processes use it"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			return cl.Unmount(c.Context, c.Args().First(), c.Bool("force"), durationOf(c, "timeout"))
		}),
	}
}
