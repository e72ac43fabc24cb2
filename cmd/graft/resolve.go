package main

import (
	"cmp"
	"errors"
	"slices"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/ui"
)

func resolveCommand() *cli.Command {
	return &cli.Command{
		Name:      "resolve",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "end a conflict, in one of three ways",
		Description: `A volume is in conflict when both this client and the remote have new commits.
None of the three ways loses data that this client wrote.

--fork saves the local commits as a new volume, and prints its id. This client
and its mount then use that volume. This also saves a rejected volume.

--reset gives the file the remote's content. The local commits are saved as a
fork named VOLUME-reset-DATE-SUFFIX, whose id is printed.

--merge replays the local commits on top of the remote's. That gives snapshot
isolation only: each side wrote without seeing the other's change, so it suits
files whose regions are independent. It is refused if the file is a SQLite
database, if both sides changed the same page, or if their lengths disagree.

Example:
   graft resolve orders --fork orders-mine
   graft resolve orders --reset`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "fork", Usage: "save the local commits as a new volume, `NAME`"},
			&cli.BoolFlag{Name: "reset", Usage: "take the remote's content"},
			&cli.BoolFlag{Name: "merge", Usage: "replay the local commits on top of the remote's"},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			ways := []bool{c.String("fork") != "", c.Bool("reset"), c.Bool("merge")}
			if len(slices.DeleteFunc(ways, func(chosen bool) bool { return !chosen })) != 1 {
				return cmdline.Usagef("give one of --fork NAME, --reset and --merge; see `graft resolve --help`")
			}
			res, err := cl.Resolve(c.Context, c.Args().First(), c.String("fork"), c.Bool("merge"))
			fork := res.Fork
			switch {
			case err != nil:
			case c.Bool("merge"):
				ui.Say("merged and pushed")
			case !c.Bool("reset"):
				ui.Say("this client goes on with %s", c.String("fork"))
			case !fork.IsZero():
				ui.Say("reset; `graft mount %s PATH` shows the work that was set aside", cmp.Or(res.Name, fork.String()))
			default:
				ui.Say("reset; the old content was not saved, as the token cannot make a fork")
			}
			if !fork.IsZero() {
				err = errors.Join(err, ui.Result(fork.String()))
			}
			return err
		}),
	}
}
