package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
	"graft/remote/transfer"
)

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:      "export",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME FILE",
		Usage:     "write a volume's content to a file; - is stdout",
		Description: `Holes in the volume become holes in the file. FILE appears only once it is
complete.

Example:
   graft export orders orders.db
   graft export orders - --at 42 | sha256sum`,
		Flags: []cli.Flag{
			atFlag("instead of the newest commit, export the one at `POINT`"),
			&cli.BoolFlag{Name: "force", Usage: "replace FILE if it exists"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			file := c.Args().Get(1)
			if file == "-" && ui.IsTerminal(os.Stdout) {
				return cmdline.Usagef("a volume's bytes are not for a terminal: redirect them, or name a file")
			}
			target, err := transfer.NewTarget(file, c.Bool("force"))
			if err != nil {
				return err
			}
			defer target.Close()
			v, err := cl.Open(c.Context, c.Args().First())
			if err != nil {
				return err
			}
			snapshot, err := v.Export(c.Context, pointOf(c), target)
			if err == nil {
				ui.Note("exported commit %d, %s", snapshot.LSN, human.Size(snapshot.Length))
			}
			return err
		}),
	}
}
