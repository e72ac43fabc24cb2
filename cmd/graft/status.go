package main

import (
	"io"
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
	"graft/cmd/internal/view"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:      "status",
		Category:  everyDay,
		ArgsUsage: "[VOLUME]",
		Usage:     "show this client's volumes",
		Description: `It never waits for the network. A volume is
   synced     the same here and in the remote
   ahead      with commits that are not pushed yet
   behind     with remote commits that the file does not show yet
   offline    out of reach of its remote, and working from this disk
   rejected   refused by its remote: a token, a deletion, another history
   conflict   with new commits on both sides; see graft resolve --help

Example:
   graft status --watch
   graft status orders --json`,
		Flags: []cli.Flag{
			jsonFlag(),
			&cli.BoolFlag{Name: "watch", Usage: "show it again whenever it changes"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			show := func(w io.Writer) error {
				rows, err := cl.Status(c.Context, c.Args().First())
				if err != nil {
					return err
				}
				if c.Bool("json") {
					return ui.JSON(w, rows)
				}
				return view.Status(w, rows)
			}
			if c.Bool("watch") {
				return ui.Watch(c.Context, !c.Bool("json"), show)
			}
			return show(os.Stdout)
		}),
	}
}
