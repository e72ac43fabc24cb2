package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
	"graft/remote/transfer"
)

func importCommand() *cli.Command {
	return &cli.Command{
		Name:      "import",
		Category:  history,
		ArgsUsage: "VOLUME FILE",
		Usage:     "commit a file's content; - is stdin",
		Description: `Holes are kept, and pages that have not changed are not uploaded. A SQLite
database is read under its shared lock, and refused while a journal or a WAL
holds a part of it. Through a pipe that cannot be checked.

Example:
   graft import --create orders orders.db
   zstdcat disk.img.zst | graft import disk -`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "create", Usage: "make the volume if the name is new"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			src, err := transfer.OpenSource(c.Context, c.Args().Get(1))
			if err != nil {
				return err
			}
			res, err := cl.Import(c.Context, c.Args().First(), src, c.Bool("create"))
			if err == nil {
				ui.Say("imported %s as commit %d, with %s", human.Size(res.Snapshot.Length), res.Snapshot.LSN, human.Count(res.ChangedPages, "changed page"))
			}
			return err
		}),
	}
}
