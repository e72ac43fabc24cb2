package main

import (
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/control"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
)

// againFlag is for mount(8): it prints nothing, and accepts a mount that is
// there already, so that mount -a can be repeated.
const againFlag = "from-fstab"

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Category:  everyDay,
		ArgsUsage: "VOLUME PATH [-- COMMAND...]",
		Usage:     "serve a volume as the file PATH/data, and print its path",
		Description: `PATH is made if it is missing. If it is an empty regular file, it becomes the
volume itself. The file starts at the newest remote commit; with unpushed work,
or the remote away, at what this client has.

A COMMAND is run with the file's path in $GRAFT_FILE. Then the volume is
unmounted and pushed, and graft exits with the command's code.

Example:
   graft mount --create orders /mnt/x
   graft mount orders /mnt/past --at "10m ago"
   graft mount orders /mnt/x -- sh -c 'sqlite3 "$GRAFT_FILE" vacuum'`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "create", Usage: "make the volume if the name is new"},
			&cli.StringFlag{Name: "name", Usage: "call the file `FILE`", DefaultText: "data"},
			&cli.BoolFlag{Name: "read-only", Usage: "follow the volume, and refuse writes"},
			atFlag("show, read-only, the volume at `POINT`"),
			choiceFlag("sync", "`MODE` is what runs in the background", "both", "push", "pull", "off"),
			choiceFlag("durability", "`WHERE` a commit is when fsync returns", "local", "remote"),
			durationFlag("push-interval", "1s", "leave at least `DURATION` between background pushes"),
			durationFlag("poll", "", "ask a store for news every `DURATION` (default: 100ms for file:, 1s for s3:)"),
			&cli.BoolFlag{Name: "foreground", Aliases: []string{"f"}, Usage: "stay until unmounted, and unmount at a signal"},
			parsedFlag("uid", "", "give the file and its folder to `USER`, a name or a number", human.ParseUser),
			parsedFlag("gid", "", "give the file and its folder to `GROUP`, a name or a number", human.ParseGroup),
			parsedFlag("mode", "", "give the file the octal `MODE`, such as 660, and its folder one to match", human.ParseMode),
			&cli.BoolFlag{Name: "allow-other", Usage: "let other users in, as far as the file's mode does"},
			&cli.BoolFlag{Name: "noexec", Usage: "run no program that lies in the mount"},
			&cli.BoolFlag{Name: "no-passthrough", Usage: "send I/O on SQLite's journal and WAL through the daemon"},
			&cli.BoolFlag{Name: againFlag, Hidden: true},
		},
		Action: withClient(mount),
	}
}

func mount(c *cli.Context, cl *client.Client) error {
	req, err := mountRequest(c)
	if err != nil {
		return err
	}
	var program *exec.Cmd
	if words := c.Args().Slice()[2:]; len(words) > 0 {
		if _, err := exec.LookPath(words[0]); err != nil {
			return err
		}
		program = exec.Command(words[0], words[1:]...)
	}
	if c.Bool(againFlag) && cl.IsMountedAt(c.Context, req.Volume, req.Path) {
		return nil
	}
	req.Command = program != nil
	req.Leased = program != nil || c.Bool("foreground")
	mounted, err := cl.Mount(c.Context, req)
	switch {
	case err != nil || c.Bool(againFlag):
		return err
	case program != nil:
		return cl.RunProgram(c.Context, mounted, program)
	}
	if err := ui.Result(mounted.File); err != nil || !req.Leased {
		return err
	}
	return cl.WaitForUnmount(c.Context, mounted, unmountTimeout)
}

func mountRequest(c *cli.Context) (control.MountRequest, error) {
	req := control.MountRequest{
		Volume:           c.Args().Get(0),
		Path:             c.Args().Get(1),
		Create:           c.Bool("create"),
		FileName:         c.String("name"),
		At:               pointOf(c),
		Sync:             control.SyncMode(choiceOf(c, "sync")),
		PushInterval:     durationOf(c, "push-interval"),
		Poll:             durationOf(c, "poll"),
		ReadOnly:         c.Bool("read-only"),
		RemoteDurability: choiceOf(c, "durability") == "remote",
		AllowOther:       c.Bool("allow-other"),
		NoPassthrough:    c.Bool("no-passthrough"),
		NoExec:           c.Bool("noexec"),
		UID:              flagValue[*uint32](c, "uid"),
		GID:              flagValue[*uint32](c, "gid"),
		Mode:             flagValue[*uint32](c, "mode"),
	}
	// The longest name leaves room for the suffixes of a database's side files.
	const maxName = 240
	switch name := req.FileName; {
	case c.IsSet("name") && (slices.Contains([]string{"", ".", ".."}, name) || strings.Contains(name, "/") || len(name) > maxName):
		return req, cmdline.Usagef("--name takes a file's name, with no slash and of at most %d bytes", maxName)
	case req.Create && !req.At.IsZero():
		return req, cmdline.Usagef("--create and --at exclude each other: a new volume has no past")
	case c.IsSet("poll") && req.Poll < time.Millisecond:
		return req, cmdline.Usagef("--poll must be at least 1ms; --sync push stops asking for news")
	}
	return req, nil
}
