package main

import (
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/ui"
	"graft/cmd/internal/view"
	"graft/remote"
)

func gcCommand() *cli.Command {
	return &cli.Command{
		Name:     "gc",
		Category: categoryHistory,
		Usage:    "delete the objects in the remote that no volume needs",
		Description: `Garbage collection takes two runs. One run marks an object that no volume
needs, and a run after the grace period deletes it. So run gc regularly.

Example:
   graft gc --keep 30d
   graft gc --dry-run`,
		Flags: []cli.Flag{
			durationFlag("grace", "24h", "delete objects that were marked at least `DURATION` ago"),
			durationFlag("keep", "", "first drop the history older than `AGE` from every volume, as graft checkpoint does"),
			&cli.BoolFlag{Name: "dry-run", Usage: "change nothing, and print what would be deleted"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			req := remote.CollectRequest{Grace: durationOf(c, "grace"), DryRun: c.Bool("dry-run")}
			if c.IsSet("keep") {
				req.Keep = new(durationOf(c, "keep"))
			}
			r, _, err := cl.OpenRemote(c.Context)
			if err != nil {
				return err
			}
			if req.Grace < time.Hour {
				ui.Warn("a grace under an hour is safe only while nobody writes to this remote")
			}
			bar := ui.NewBar("collecting", ui.Steps)
			res, err := r.Collect(c.Context, req, bar.Report)
			bar.Close()
			if err != nil {
				return err
			}
			return view.Collected(os.Stdout, req, res)
		}),
	}
}
