package main

import (
	"github.com/urfave/cli/v2"

	"graft/cmd/internal/client"
)

// withClient returns an action that calls work with a Client for the global flags.
func withClient(work func(*cli.Context, *client.Client) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		opts := client.Options{DataDir: c.String("data-dir"), Remote: c.String("remote"), TokenFile: c.String("token-file")}
		if c.IsSet("cache-size") {
			opts.CacheSize = new(sizeOf(c, "cache-size"))
		}
		cl, err := client.New(opts)
		if err != nil {
			return err
		}
		defer cl.Close(c.Context)
		return work(c, cl)
	}
}

// withVolume returns an action that calls work with the volume that the first
// argument names, looked up in its remote.
func withVolume(work func(*cli.Context, *client.Volume) error) cli.ActionFunc {
	return withClient(func(c *cli.Context, cl *client.Client) error {
		v, err := cl.Open(c.Context, c.Args().First())
		if err != nil {
			return err
		}
		return work(c, v)
	})
}
