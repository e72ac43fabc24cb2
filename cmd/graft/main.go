// Command graft serves transactional, lazily replicated volumes as files.
package main

import (
	"context"
	"os"
	"os/signal"
	"os/user"
	"path/filepath"
	"syscall"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/cmdline"
	"graft/fusefs"
)

// The groups of commands in the help.
const (
	categoryEveryDay = "Every day"
	categoryHistory  = "History"
	categoryService  = "Running a service"
)

func main() {
	fusefs.HelperMain()
	// The first signal asks the command to stop, and the second kills the process.
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, stop)
	os.Exit(report(run(ctx, os.Args)))
}

func run(ctx context.Context, words []string) (err error) {
	if filepath.Base(words[0]) == "mount.graft" {
		restoreHome()
		words, err = cmdline.FromMountHelper(words[1:], fromFstabFlag)
		if words == nil {
			return err
		}
	}
	return cmdline.Run(ctx, newApp(), words)
}

// restoreHome sets HOME, which mount(8) removes from the environment of its helpers.
// Graft needs HOME to find the AWS shared files and a user's data directory.
func restoreHome() {
	if u, err := user.Current(); err == nil && os.Getenv("HOME") == "" {
		_ = os.Setenv("HOME", u.HomeDir) // fails only on a malformed name
	}
}

// newApp lists the commands in the order of the help. A command's ArgsUsage
// decides how many arguments it takes, and its Description must end in an example.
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
			createCommand(), mountCommand(), unmountCommand(), statusCommand(), listCommand(), pushCommand(), pullCommand(), remoteCommand(),
			logCommand(), forkCommand(), restoreCommand(), resolveCommand(), importCommand(), exportCommand(),
			hydrateCommand(), verifyCommand(), checkpointCommand(), gcCommand(), deleteCommand(),
			serverCommand(), tokenCommand(), daemonCommand(),
			versionCommand(), completionCommand(), completeCommand(), manPageCommand(),
		},
	}
}
