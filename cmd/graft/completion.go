package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/ui"
)

func completionCommand() *cli.Command {
	return &cli.Command{
		Name:      "completion",
		Category:  categoryService,
		ArgsUsage: "SHELL",
		Usage:     "print the completion script for bash, zsh or fish",
		Description: `The packages install these scripts. If you installed Graft another way, load
the script in your shell's start-up file.

Example:
   source <(graft completion bash)
   graft completion fish | source`,
		Action: func(c *cli.Context) error {
			script, err := cmdline.CompletionScript(c.Args().First())
			if err == nil {
				_, err = os.Stdout.WriteString(script)
			}
			return err
		},
	}
}

// completeCommand is called by the completion scripts, with the words typed so far.
func completeCommand() *cli.Command {
	return &cli.Command{
		Name:      "__complete",
		Hidden:    true,
		ArgsUsage: "[-- WORDS...]",
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			volumes := func() []string { return cl.VolumeLabels(c.Context) }
			for _, word := range cmdline.Complete(newApp(), c.Args().Slice(), volumes) {
				if err := ui.Result(ui.Safe(word)); err != nil {
					return err
				}
			}
			return nil
		}),
	}
}
