package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/view"
)

func listCommand() *cli.Command {
	return &cli.Command{
		Name:     "list",
		Aliases:  []string{"ls"},
		Category: categoryEveryDay,
		Usage:    "show the remote's volumes",
		Description: `Example:
   graft list --remote s3://bucket/prefix`,
		Flags: []cli.Flag{
			jsonFlag(),
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			r, url, err := cl.OpenRemote(c.Context)
			if err != nil {
				return err
			}
			volumes, err := r.List(c.Context)
			if err != nil {
				return err
			}
			return view.List(os.Stdout, url, volumes, c.Bool("json"))
		}),
	}
}
