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
		Category:  categoryHistory,
		ArgsUsage: "VOLUME FILE",
		Usage:     "commit a file's content to a volume; - is stdin",
		Description: `Holes in the file stay holes, and pages that have not changed are not uploaded.
A SQLite database is read under SQLite's shared lock. It is refused while a hot
journal or a WAL holds part of its content. Input from a pipe cannot be checked
for that.

Example:
   graft import --create orders orders.db
   zstdcat disk.img.zst | graft import disk -`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "create", Usage: "create the volume if no volume has that name"},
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
