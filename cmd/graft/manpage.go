package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/cmdline"
)

// manPageCommand prints the man page, for packaging/stage.
func manPageCommand() *cli.Command {
	return &cli.Command{
		Name:   "__manual",
		Hidden: true,
		Action: func(*cli.Context) error {
			page, err := cmdline.ManPage(newApp(), version)
			if err == nil {
				_, err = os.Stdout.WriteString(page)
			}
			return err
		},
	}
}
