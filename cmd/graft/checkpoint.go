package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
)

func checkpointCommand() *cli.Command {
	return &cli.Command{
		Name:      "checkpoint",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "drop the commits before a point",
		Description: `The commit at that point becomes the oldest one that is kept, and its pages
are repacked. graft gc then frees the space. This cannot be undone.

Example:
   graft checkpoint orders --at "7d ago"`,
		Flags: []cli.Flag{
			atFlag("instead of only the newest commit, keep all since `POINT`"),
		},
		Action: withVolume(func(c *cli.Context, v *client.Volume) error {
			floor, err := v.Checkpoint(c.Context, pointOf(c))
			if err == nil {
				ui.Say("the oldest commit of %s is now %d; `graft gc` frees the space", v.Label(), floor)
			}
			return err
		}),
	}
}
