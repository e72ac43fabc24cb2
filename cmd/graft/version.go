package main

import (
	"fmt"
	"runtime"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/ui"
)

// version is set by the linker in a release.
var version = "0.1.0-dev"

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:     "version",
		Category: categoryService,
		Usage:    "print the version",
		Description: `Example:
   graft version`,
		Action: func(*cli.Context) error {
			return ui.Result(fmt.Sprintf("graft %s (%s, %s/%s)", version, runtime.Version(), runtime.GOOS, runtime.GOARCH))
		},
	}
}
