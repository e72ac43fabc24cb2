package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/cmdline"
)

// manualCommand is for make install.
func manualCommand() *cli.Command {
	return &cli.Command{
		Name:   "__manual",
		Hidden: true,
		Action: func(*cli.Context) error { return cmdline.Manual(os.Stdout, newApp(), version) },
	}
}
