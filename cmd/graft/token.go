package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/urfave/cli/v2"

	"graft"
	"graft/cmd/internal/client"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/ui"
	"graft/internal/token"
)

func tokenCommand() *cli.Command {
	return &cli.Command{
		Name:     "token",
		Category: running,
		Usage:    "make a server's key, and tokens for its clients",
		Description: `Example:
   graft token keygen graft.key
   graft token issue --key-file graft.key --volume '*' --access admin --ttl 1d`,
		Subcommands: []*cli.Command{keygenCommand(), issueCommand()},
	}
}

func keygenCommand() *cli.Command {
	return &cli.Command{
		Name:      "keygen",
		Usage:     "write a signing key to FILE, and its public half to FILE.pub",
		ArgsUsage: "FILE",
		Description: `A server needs only the public half.

Example:
   graft token keygen graft.key`,
		Action: func(c *cli.Context) error {
			path := c.Args().First()
			if err := token.GenerateKey(path); err != nil {
				return err
			}
			ui.Say("Keep %s secret: it signs tokens. Give servers --key-file %[1]s%s", path, token.PublicSuffix)
			return nil
		},
	}
}

func issueCommand() *cli.Command {
	return &cli.Command{
		Name:  "issue",
		Usage: "print a token",
		Description: `read follows a volume. write also commits to it, restores it and forks it.
admin also deletes and checkpoints it, and on '*' creates and collects.
A name is turned into its id by asking the remote.

Example:
   (umask 077; graft token issue --key-file graft.key --volume orders --access write --ttl 30d > token)`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "key-file", Usage: "sign with the key in `FILE`"},
			&cli.StringSliceFlag{Name: "volume", Usage: "a `VOLUME` that it is for, or '*' for all"},
			parsedFlag("access", "read", "allow the `ACCESS` read, write or admin", token.ParseAccess),
			durationFlag("ttl", "30d", "let it expire after `DURATION`"),
		},
		Action: withClient(issue),
	}
}

func issue(c *cli.Context, cl *client.Client) error {
	switch {
	case c.String("key-file") == "":
		return cmdline.Usagef("--key-file is missing; `graft token keygen FILE` makes one")
	case !c.IsSet("volume"):
		return cmdline.Usagef("--volume is missing: give a volume, or '*' for all")
	case durationOf(c, "ttl") < time.Second:
		return cmdline.Usagef("--ttl is at least 1s")
	}
	key, err := token.ReadSigningKey(c.String("key-file"))
	if err != nil {
		return err
	}
	grant := token.Grant{Access: flagValue[token.Access](c, "access")}
	for _, arg := range c.StringSlice("volume") {
		if arg == "*" {
			grant.All = true
			continue
		}
		id, err := graft.ParseVolumeID(arg)
		if err != nil {
			if id, err = lookUpWithKey(c.Context, cl, key, arg); err != nil {
				return err
			}
		}
		grant.Volumes = append(grant.Volumes, id)
	}
	grant.Expires = time.Now().Add(durationOf(c, "ttl"))
	text, err := token.Issue(key, grant)
	if err != nil {
		return err
	}
	return ui.Result(text)
}

// lookUpWithKey finds a volume's id. Who holds the key needs no token for that,
// and least of all the lapsed one that is being replaced.
func lookUpWithKey(ctx context.Context, cl *client.Client, key ed25519.PrivateKey, arg string) (graft.VolumeID, error) {
	brief, err := token.Issue(key, token.Grant{All: true, Access: token.Read, Expires: time.Now().Add(time.Minute)})
	if err != nil {
		return graft.VolumeID{}, err
	}
	cl.UseToken(brief)
	v, err := cl.Open(ctx, arg)
	if errors.Is(err, graft.ErrDenied) {
		// The server may not have this key yet.
		cl.UseToken("")
		if v, second := cl.Open(ctx, arg); second == nil {
			return v.ID, nil
		}
	}
	if err != nil {
		return graft.VolumeID{}, err
	}
	return v.ID, nil
}
