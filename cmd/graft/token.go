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
		Category: categoryService,
		Usage:    "create a server's key, and tokens for its clients",
		Description: `Example:
   graft token keygen graft.key
   graft token issue --key-file graft.key --volume '*' --access admin --ttl 1d`,
		Subcommands: []*cli.Command{keygenCommand(), issueCommand()},
	}
}

func keygenCommand() *cli.Command {
	return &cli.Command{
		Name:      "keygen",
		Usage:     "write a signing key to FILE, and its public key to FILE.pub",
		ArgsUsage: "FILE",
		Description: `A server needs only the public key.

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
		Description: `With read access, a client can mount and pull a volume. With write access, it
can also commit, restore and fork. With admin access, it can also delete and
checkpoint, and if the token is for '*', create volumes and run gc.
A volume's name is looked up in the remote, since a token holds only ids.

Example:
   (umask 077; graft token issue --key-file graft.key --volume orders --access write --ttl 30d > token)`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "key-file", Usage: "sign with the key in `FILE`"},
			&cli.StringSliceFlag{Name: "volume", Usage: "a `VOLUME` that the token is for, or '*' for all; may be repeated"},
			parsedFlag("access", "read", "the `ACCESS` to grant: read, write or admin", token.ParseAccess),
			durationFlag("ttl", "30d", "let the token expire after `DURATION`"),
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

// lookUpWithKey finds a volume's id. It signs a short-lived token for the lookup, because
// the user may have no token, or only the expired one that is being replaced.
func lookUpWithKey(ctx context.Context, cl *client.Client, key ed25519.PrivateKey, arg string) (graft.VolumeID, error) {
	lookupToken, err := token.Issue(key, token.Grant{All: true, Access: token.Read, Expires: time.Now().Add(time.Minute)})
	if err != nil {
		return graft.VolumeID{}, err
	}
	cl.UseToken(lookupToken)
	v, err := cl.Open(ctx, arg)
	if errors.Is(err, graft.ErrDenied) {
		// The server may not have this key yet, so try the user's own token.
		cl.UseToken("")
		if v, retryErr := cl.Open(ctx, arg); retryErr == nil {
			return v.ID, nil
		}
	}
	if err != nil {
		return graft.VolumeID{}, err
	}
	return v.ID, nil
}
