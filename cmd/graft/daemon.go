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
		Category: running,
		Usage:    "run this client's daemon in the foreground",
		Description: `Commands start a daemon when they need one, and it leaves when it is idle. This
one stays, and logs to stderr, as systemd likes. SIGTERM commits and unmounts.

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
		Description: `It is for the moment before a machine loses its network. Volumes whose sync mode
does not push are left out, and no daemon is started.

Example:
   graft daemon push`,
		Action: withClient(func(c *cli.Context, cl *client.Client) error { return cl.PushAll(c.Context, unmountTimeout) }),
	}
}

func daemonStopCommand() *cli.Command {
	return &cli.Command{
		Name:  "stop",
		Usage: "unmount all, and end the daemon",
		Description: `It returns once the daemon is gone. Commits that could not be pushed stay on
this disk, and the next daemon goes on with them.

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
