package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func pushCommand() *cli.Command {
	return &cli.Command{
		Name:      "push",
		Category:  categoryEveryDay,
		ArgsUsage: "VOLUME",
		Usage:     "wait until the remote has all of this client's commits",
		Description: `The exit code is 3 if the volume is in conflict. If you give new credentials, or
a new URL for the same remote, they replace the saved ones once the remote has
accepted them.

Example:
   graft push orders
   graft push orders --token-file new.token`,
		Flags: []cli.Flag{
			durationFlag("timeout", "", "give up after `DURATION` (default: when no byte has moved for 30s)"),
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			timeout, err := timeoutOf(c)
			if err != nil {
				return err
			}
			lsn, err := cl.Push(c.Context, c.Args().First(), timeout)
			if err == nil {
				ui.Note("pushed: %s is at commit %d", c.Args().First(), lsn)
			}
			return err
		}),
	}
}
