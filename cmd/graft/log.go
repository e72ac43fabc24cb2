package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/view"
)

func logCommand() *cli.Command {
	return &cli.Command{
		Name:      "log",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "show a volume's commits, newest first",
		Description: `Example:
   graft log orders --limit 10`,
		Flags: []cli.Flag{
			countFlag("limit", "show only the newest `N` commits"),
			jsonFlag(),
		},
		Action: withVolume(func(c *cli.Context, v *client.Volume) error {
			commits, err := v.Log(c.Context, countOf(c, "limit"))
			if err != nil {
				return err
			}
			return view.Log(os.Stdout, commits, c.Bool("json"))
		}),
	}
}
