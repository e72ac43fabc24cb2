package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func pushCommand() *cli.Command {
	return &cli.Command{
		Name:      "push",
		Category:  everyDay,
		ArgsUsage: "VOLUME",
		Usage:     "wait until all that is committed is in the remote",
		Description: `It exits 3 if the volume is in conflict. New credentials, or a new URL of the
same remote, replace the kept ones once the remote has accepted them.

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
