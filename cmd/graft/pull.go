package main

import (
	"github.com/urfave/cli/v2"

	"graft"
	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func pullCommand() *cli.Command {
	return &cli.Command{
		Name:      "pull",
		Category:  categoryEveryDay,
		ArgsUsage: "VOLUME",
		Usage:     "wait until the file shows the newest remote commit",
		Description: `New commits are applied only at a safe moment. For SQLite, that is between
transactions. For other programs, it is when they have closed the file.

Example:
   graft pull orders
   graft pull orders --min-lsn 42 --timeout 5m`,
		Flags: []cli.Flag{
			countFlag("min-lsn", "wait for commit `N`, even if it does not exist yet"),
			durationFlag("timeout", "30s", "give up after `DURATION`"),
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			timeout, err := timeoutOf(c)
			if err != nil {
				return err
			}
			lsn, err := cl.Pull(c.Context, c.Args().First(), graft.LSN(countOf(c, "min-lsn")), timeout)
			if err == nil {
				ui.Note("pulled: %s is at commit %d", c.Args().First(), lsn)
			}
			return err
		}),
	}
}
