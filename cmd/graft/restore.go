package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/ui"
)

func restoreCommand() *cli.Command {
	return &cli.Command{
		Name:      "restore",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "commit a volume's earlier content again",
		Description: `A restore adds a commit and keeps all history, so another restore can undo it.
It copies no pages.

Example:
   graft restore orders --at "10m ago"`,
		Flags: []cli.Flag{
			atFlag("restore the content at `POINT`"),
		},
		Action: withVolume(func(c *cli.Context, v *client.Volume) error {
			old, restored, err := v.Restore(c.Context, pointOf(c))
			if err == nil {
				ui.Say("restored: commit %d of %s has the content of commit %d", restored.LSN, v.Label(), old.LSN)
			}
			return err
		}),
		Before: func(c *cli.Context) error {
			if pointOf(c).IsZero() {
				return cmdline.Usagef("--at POINT is missing; `graft log %s` shows the commits", c.Args().First())
			}
			return nil
		},
	}
}
