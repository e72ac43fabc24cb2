package main

import (
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/datadir"
	"graft/cmd/internal/ui"
	"graft/internal/objstore"
	"graft/internal/token"
	"graft/remote"
	"graft/remote/dial"
	"graft/server/httpapi"
)

func serverCommand() *cli.Command {
	cacheSize := sizeFlag("cache-size", "10GiB", "keep up to `SIZE` of segments on this disk; 0 turns the cache off")
	cacheSize.EnvVars = []string{"GRAFT_CACHE_SIZE"}
	return &cli.Command{
		Name:     "server",
		Category: categoryService,
		Usage:    "serve the volumes of a directory or a bucket over HTTP",
		Description: `A server keeps no state except caches, so any number of servers can share a
store. It answers /healthz and /metrics, logs to stderr, and stops gracefully
at SIGTERM.

Example:
   graft server --store file:///srv/graft
   graft server --store s3://bucket/graft --listen :7171 --key-file graft.key.pub --keep 30d`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "store", Usage: "the file: or s3: `URL` of the store that holds the volumes"},
			&cli.StringFlag{Name: "listen", Value: "127.0.0.1:7171", Usage: "listen on `ADDR`; any address but loopback needs --key-file or --no-auth"},
			parsedFlag("role", "all", "the server's `ROLE`: all, metastore or pagestore", httpapi.ParseRole),
			&cli.StringFlag{Name: "key-file", Usage: "require tokens, and check them with the public key in `FILE`"},
			&cli.BoolFlag{Name: "no-auth", DisableDefaultText: true, Usage: "let anyone who reaches the address read and delete all volumes"},
			&cli.StringFlag{Name: "tls-cert", Usage: "serve https with the certificate chain in `FILE`"},
			&cli.StringFlag{Name: "tls-key", Usage: "read the certificate's key from `FILE`"},
			durationFlag("keep", "", "in the background, drop history older than `AGE` and free its space"),
			durationFlag("grace", "24h", "with --keep, delete an object once it has been unused for `AGE`"),
			durationFlag("gc-interval", "", "with --keep, wait `DURATION` between garbage collections (default: half of --keep, from 1s to 1h)"),
			cacheSize,
			&cli.StringFlag{Name: "cache-dir", Usage: "keep the cache in `DIR`", DefaultText: "server-cache in the data directory"},
			durationFlag("poll", "", "while a follower waits, check for commits made through other servers every `DURATION` (default: 100ms for file:, 1s for s3:)"),
			&cli.UintFlag{Name: "max-calls", Value: httpapi.DefaultCalls, Usage: "run up to `N` calls at once for each token, and let 16 times as many followers wait"},
			parsedFlag("log-level", "info", "log messages of `LEVEL` and above: debug (every call), info, warn or error", parseLogLevel),
		},
		Action: func(c *cli.Context) error {
			config, err := serverConfig(c)
			if err != nil {
				return err
			}
			if err = httpapi.Run(c.Context, config); errors.Is(err, httpapi.ErrBeyondLoopback) {
				return cmdline.Usagef("%v, so it needs --key-file (see `graft token keygen`), or else --no-auth", err)
			}
			return err
		},
	}
}

func parseLogLevel(text string) (level slog.Level, err error) {
	if level.UnmarshalText([]byte(text)) != nil {
		return level, errors.New("a level is debug, info, warn or error")
	}
	return level, nil
}

func checkServerFlags(c *cli.Context) error {
	switch {
	case c.String("store") == "":
		return cmdline.Usagef("--store is missing: give file:///DIR or s3://BUCKET/PREFIX")
	case c.IsSet("key-file") && c.Bool("no-auth"):
		return cmdline.Usagef("give either --key-file or --no-auth")
	case (c.IsSet("tls-cert") || c.IsSet("tls-key")) && (c.String("tls-cert") == "" || c.String("tls-key") == ""):
		return cmdline.Usagef("--tls-cert and --tls-key each need a file, and go together")
	case !c.IsSet("keep") && (c.IsSet("grace") || c.IsSet("gc-interval")):
		return cmdline.Usagef("--grace and --gc-interval need --keep")
	case c.Uint("max-calls") == 0 || c.Uint("max-calls") > 1e6:
		return cmdline.Usagef("--max-calls is from 1 to 1000000")
	}
	_, err := objstore.ParseLocation(c.String("store"))
	return err
}

func serverConfig(c *cli.Context) (config httpapi.Config, err error) {
	if err := checkServerFlags(c); err != nil {
		return config, err
	}
	config = httpapi.Config{
		Options: httpapi.Options{
			Role: flagValue[httpapi.Role](c, "role"), Limits: httpapi.Limits{Calls: int64(c.Uint("max-calls"))},
			Logger: serverLogger(flagValue[slog.Level](c, "log-level")),
		},
		Listen: httpapi.ListenConfig{
			Address: c.String("listen"), Public: c.IsSet("key-file") || c.Bool("no-auth"),
			CertFile: c.String("tls-cert"), KeyFile: c.String("tls-key"),
		},
		OpenStore: dial.OpenStore,
		Poll:      durationOf(c, "poll"), CacheDir: c.String("cache-dir"), CacheSize: sizeOf(c, "cache-size"),
	}
	config.Store, err = dial.Normalize(c.String("store"))
	if err != nil {
		return config, err
	}
	// An empty --key-file, as from an unset shell variable, must be an error. It must not
	// turn authentication off.
	if c.IsSet("key-file") {
		config.Options.Keys, err = token.ReadPublicKeys(c.String("key-file"))
		if err != nil {
			return config, err
		}
	}
	if c.IsSet("keep") {
		keep := durationOf(c, "keep")
		config.Collect = remote.CollectRequest{Keep: &keep, Grace: durationOf(c, "grace")}
		config.CollectInterval = durationOf(c, "gc-interval")
		if config.CollectInterval == 0 {
			config.CollectInterval = min(max(keep/2, time.Second), time.Hour)
		}
		if config.Collect.Grace < time.Hour {
			config.Options.Logger.Warn("a grace under an hour is safe only while nobody writes")
		}
	}
	if config.CacheDir == "" && config.CacheSize > 0 {
		dir, err := datadir.Resolve(c.String("data-dir"))
		config.CacheDir = dir.Path("server-cache")
		return config, err
	}
	return config, nil
}

// serverLogger writes text to a terminal, and JSON otherwise.
func serverLogger(level slog.Level) *slog.Logger {
	opts := &slog.HandlerOptions{Level: level}
	if ui.IsTerminal(os.Stderr) {
		return slog.New(slog.NewTextHandler(os.Stderr, opts))
	}
	return slog.New(slog.NewJSONHandler(os.Stderr, opts))
}
