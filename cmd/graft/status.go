package main

import (
	"io"
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/control"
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

--check is for monitoring. It exits 1 with the reason unless every volume is
replicating, with no warning and no unpushed commit older than --max-lag. A
conflict exits 3. A VOLUME that is named must also be mounted.

Example:
   graft status --watch
   graft status --check --max-lag 1m
   graft status orders --json`,
		Flags: []cli.Flag{
			jsonFlag(),
			&cli.BoolFlag{Name: "watch", Usage: "show it again whenever it changes"},
			&cli.BoolFlag{Name: "check", Usage: "fail unless every volume is replicating"},
			durationFlag("max-lag", control.DefaultMaxLag.String(), "with --check, allow unpushed commits up to `DURATION` old"),
		},
		Before: func(c *cli.Context) error {
			switch {
			case c.Bool("check") && c.Bool("watch"):
				return cmdline.Usagef("--check and --watch exclude each other")
			case c.IsSet("max-lag") && !c.Bool("check"):
				return cmdline.Usagef("--max-lag needs --check")
			}
			return nil
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			show := func(w io.Writer) error {
				rows, err := cl.Status(c.Context, c.Args().First())
				if err != nil {
					return err
				}
				if c.Bool("json") {
					err = ui.JSON(w, rows)
				} else {
					err = view.Status(w, rows)
				}
				if err != nil || !c.Bool("check") {
					return err
				}
				return cl.Check(c.Args().First(), rows, durationOf(c, "max-lag"))
			}
			if c.Bool("watch") {
				return ui.Watch(c.Context, !c.Bool("json"), show)
			}
			return show(os.Stdout)
		}),
	}
}
