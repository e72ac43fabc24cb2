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

// fromFstabFlag is added when graft runs as the helper of mount(8). With it, graft mount
// prints nothing, and succeeds if the volume is already mounted at the path, so that
// mount -a can be repeated.
const fromFstabFlag = "from-fstab"

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Category:  categoryEveryDay,
		ArgsUsage: "VOLUME PATH [-- COMMAND...]",
		Usage:     "serve a volume as the file PATH/data, and print its path",
		Description: `PATH is created if it is missing. If PATH is an empty regular file, the volume
is mounted on that file. The file starts at the newest remote commit. If there
are unpushed commits, or the remote does not answer, it starts with the content
that this client has.

If you give a COMMAND, graft runs it with the file's path in $GRAFT_FILE. Then
graft unmounts, pushes, and exits with the command's exit code.

Example:
   graft mount --create orders /mnt/x
   graft mount orders /mnt/past --at "10m ago"
   graft mount orders /mnt/x -- sh -c 'sqlite3 "$GRAFT_FILE" vacuum'`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "create", Usage: "create the volume if no volume has that name"},
			&cli.StringFlag{Name: "name", Usage: "name the mounted file `FILE`", DefaultText: "data"},
			&cli.BoolFlag{Name: "read-only", Usage: "refuse writes; new remote commits are still pulled"},
			atFlag("mount, read-only, the commit at `POINT`"),
			choiceFlag("sync", "`MODE` says whether to push and pull in the background", "both", "push", "pull", "off"),
			choiceFlag("durability", "`WHERE` a commit must be stored before fsync returns", "local", "remote"),
			durationFlag("push-interval", "1s", "wait at least `DURATION` between background pushes"),
			durationFlag("poll", "", "check a directory or bucket for new commits every `DURATION` (default: 100ms for file:, 1s for s3:)"),
			&cli.BoolFlag{Name: "foreground", Aliases: []string{"f"}, Usage: "keep running until the volume is unmounted; a signal unmounts it"},
			parsedFlag("uid", "", "make `USER`, a name or a number, the owner of the file and its directory", human.ParseUser),
			parsedFlag("gid", "", "make `GROUP`, a name or a number, the group of the file and its directory", human.ParseGroup),
			parsedFlag("mode", "", "give the file the octal `MODE`, such as 660, and its directory a matching mode", human.ParseMode),
			&cli.BoolFlag{Name: "allow-other", Usage: "let other users access the mount, as far as the file's mode permits"},
			&cli.BoolFlag{Name: "noexec", Usage: "forbid running programs that are stored in the mount"},
			&cli.BoolFlag{Name: "no-passthrough", Usage: "send I/O on SQLite's journal and WAL through the daemon"},
			&cli.BoolFlag{Name: fromFstabFlag, Hidden: true},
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
	if c.Bool(fromFstabFlag) && cl.IsMountedAt(c.Context, req.Volume, req.Path) {
		return nil
	}
	req.RunsProgram = program != nil
	req.UnmountOnHangUp = program != nil || c.Bool("foreground")
	mounted, err := cl.Mount(c.Context, req)
	switch {
	case err != nil || c.Bool(fromFstabFlag):
		return err
	case program != nil:
		return cl.RunProgram(c.Context, mounted, program)
	}
	if err := ui.Result(mounted.File); err != nil || !req.UnmountOnHangUp {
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
	// A file name has at most 255 bytes, and a database adds suffixes such as -journal.
	const maxName = 240
	switch name := req.FileName; {
	case c.IsSet("name") && (slices.Contains([]string{"", ".", ".."}, name) || strings.Contains(name, "/") || len(name) > maxName):
		return req, cmdline.Usagef("--name takes a file's name, with no slash and of at most %d bytes", maxName)
	case req.Create && !req.At.IsZero():
		return req, cmdline.Usagef("--create and --at exclude each other: a new volume has no past")
	case c.IsSet("poll") && req.Poll < time.Millisecond:
		return req, cmdline.Usagef("--poll must be at least 1ms; to turn polling off, use --sync push")
	}
	return req, nil
}
