package main

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
)

func verifyCommand() *cli.Command {
	return &cli.Command{
		Name:      "verify",
		Category:  categoryHistory,
		ArgsUsage: "VOLUME",
		Usage:     "check every commit, segment and local page",
		Description: `Damaged local pages are repaired from the remote. If any damage remains, the
command prints it and exits 1.

Example:
   graft verify orders`,
		Action: withVolume(func(c *cli.Context, v *client.Volume) error {
			res, err := v.Verify(c.Context)
			if res.Repaired > 0 {
				ui.Say("mended %s from the remote", human.Count(res.Repaired, "local page"))
			}
			for _, damage := range res.Damaged {
				err = errors.Join(err, ui.Result(ui.Safe(damage)))
			}
			if n := len(res.Damaged); n > 0 {
				return errors.Join(fmt.Errorf("%s is damaged in %s, first: %s", v.Label(), human.Count(n, "place"), res.Damaged[0]), err)
			}
			if err == nil {
				ui.Say("%s is sound", v.Label())
			}
			return err
		}),
	}
}
