package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/ui"
)

func remoteCommand() *cli.Command {
	return &cli.Command{
		Name:     "remote",
		Category: categoryEveryDay,
		Usage:    "print the remote in use, and where it was set",
		Description: `A command uses the first of these that is set: --remote, $GRAFT_REMOTE, the
volume's own remote, the remote that "graft remote set" saved, and the default
remote inside the data directory.

Example:
   graft remote`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			url, from, err := cl.RemoteURL()
			if err != nil {
				return err
			}
			if err := ui.Result(url); err != nil {
				return err
			}
			switch {
			case from == client.FromConfig:
				ui.Say("from `graft remote set`, for the data directory %s", cl.Dir())
			case from == client.FromDefault:
				ui.Say("the default remote, which lies on the same disk and so is no backup; `graft remote set URL` chooses another")
			case c.String("remote") == os.Getenv("GRAFT_REMOTE"):
				ui.Say("from GRAFT_REMOTE")
			default:
				ui.Say("from --remote")
			}
			return nil
		}),
		Subcommands: []*cli.Command{remoteSetCommand(), remoteUnsetCommand()},
	}
}

func remoteSetCommand() *cli.Command {
	return &cli.Command{
		Name:      "set",
		ArgsUsage: "URL",
		Usage:     "save the remote for commands that are given none",
		Description: `The setting applies to this data directory. Existing volumes stay in their own
remotes.

Example:
   graft remote set s3://bucket/prefix`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			if c.Args().First() == "" {
				return cmdline.Usagef("the URL is empty; `graft remote unset` goes back to the default remote")
			}
			url, err := cl.SetRemote(c.Context, c.Args().First())
			if err == nil && os.Getenv("GRAFT_REMOTE") != "" && os.Getenv("GRAFT_REMOTE") != url {
				ui.Warn("GRAFT_REMOTE is set, and goes first")
			}
			return err
		}),
	}
}

func remoteUnsetCommand() *cli.Command {
	return &cli.Command{
		Name:  "unset",
		Usage: "go back to the default remote",
		Description: `Example:
   graft remote unset`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			_, err := cl.SetRemote(c.Context, "")
			return err
		}),
	}
}
