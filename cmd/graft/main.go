// Command graft serves transactional, lazily replicated volumes as files.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/cmdline"
)

// The groups of commands in the help.
const (
	everyDay = "Every day"
	history  = "History"
	running  = "Running a service"
)

func main() {
	// The first signal asks the command to stop, and the second ends it.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	os.Exit(report(cmdline.Run(ctx, newApp(), os.Args)))
}

// newApp lists the commands in the order of the help. A command's ArgsUsage
// decides how many arguments it takes, and its Description ends in an example.
func newApp() *cli.App {
	return &cli.App{
		Name:  "graft",
		Usage: "transactional volumes on object storage, served as files",
		Description: `Example:
   graft create orders
   graft mount orders /mnt/x
   sqlite3 /mnt/x/data 'create table t(a)'
   graft status

VOLUME is an id, a name, or the path of a mount point or a mounted file.`,
		Flags: globalFlags(),
		Commands: []*cli.Command{

			versionCommand(),
		},
	}
}
