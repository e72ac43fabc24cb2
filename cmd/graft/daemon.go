package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/control"
	"graft/cmd/internal/daemon"
	"graft/cmd/internal/ui"
)

func daemonCommand() *cli.Command {
	return &cli.Command{
		Name:     "daemon",
		Category: categoryService,
		Usage:    "run this client's daemon in the foreground",
		Description: `Commands start a daemon when they need one, and that daemon exits when it is
idle. A daemon started with this command keeps running and logs to stderr,
which suits systemd. At SIGTERM it commits, unmounts and exits.

Example:
   graft daemon --metrics-listen 127.0.0.1:9171`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "metrics-listen", Usage: "serve /metrics, /healthz and /debug/pprof at `ADDR`, to anyone who can reach it"},
			&cli.BoolFlag{Name: control.SpawnedFlag, Hidden: true},
		},
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			if err := cl.SaveCacheSize(); err != nil {
				return err
			}
			return daemon.Run(c.Context, daemon.Options{Dir: cl.Dir(), Spawned: c.Bool(control.SpawnedFlag), MetricsListen: c.String("metrics-listen")})
		}),
		Subcommands: []*cli.Command{daemonStopCommand(), daemonPushCommand()},
	}
}

func daemonPushCommand() *cli.Command {
	return &cli.Command{
		Name:  "push",
		Usage: "push every volume of a running daemon",
		Description: `Run this just before a machine loses its network, as at shutdown. It skips
volumes whose sync mode does not push. It never starts a daemon.

Example:
   graft daemon push`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error { return cl.PushAll(c.Context, unmountTimeout) }),
	}
}

func daemonStopCommand() *cli.Command {
	return &cli.Command{
		Name:  "stop",
		Usage: "unmount all volumes, and stop the daemon",
		Description: `The command returns once the daemon has exited. Commits that could not be
pushed stay on this disk, and the next daemon resumes pushing them.

Example:
   graft daemon stop`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error {
			stopped, err := control.StopDaemon(c.Context, cl.Dir(), func(text string) { ui.Warn("%s", text) })
			if err == nil && !stopped {
				ui.Note("no daemon is running")
			}
			return err
		}),
	}
}
