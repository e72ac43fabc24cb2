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
		Category:  categoryEveryDay,
		ArgsUsage: "[VOLUME]",
		Usage:     "show this client's volumes",
		Description: `The command never waits for the network. A volume's state is one of:
   synced     this client and the remote have the same commits
   ahead      this client has commits that are not pushed yet
   behind     the remote has commits that the file does not show yet
   offline    the remote cannot be reached; the volume works from this disk
   rejected   the remote refuses the token, has deleted the volume, or has
              a different history for it
   conflict   both sides have new commits; see graft resolve --help

--check is for monitoring. It exits 1 and prints the reason unless every volume
is replicating, has no warning, and has no unpushed commit older than --max-lag.
It exits 3 for a conflict. If you name a VOLUME, that must also be mounted.

Example:
   graft status --watch
   graft status --check --max-lag 1m
   graft status orders --json`,
		Flags: []cli.Flag{
			jsonFlag(),
			&cli.BoolFlag{Name: "watch", Usage: "print the status again whenever it changes"},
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
				statuses, err := cl.Status(c.Context, c.Args().First())
				if err != nil {
					return err
				}
				if c.Bool("json") {
					err = ui.JSON(w, statuses)
				} else {
					err = view.Status(w, statuses)
				}
				if err != nil || !c.Bool("check") {
					return err
				}
				return cl.Check(c.Args().First(), statuses, durationOf(c, "max-lag"))
			}
			if c.Bool("watch") {
				return ui.Watch(c.Context, !c.Bool("json"), show)
			}
			return show(os.Stdout)
		}),
	}
}
