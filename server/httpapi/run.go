package httpapi

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"graft"
	"graft/internal/objstore"
	"graft/internal/objstore/storemetrics"
	"graft/remote"
	"graft/remote/dial"
	"graft/server"
)

// A Config is all of a server process.
type Config struct {
	// Options needs a Logger, and gets its Registry from Run.
	Options Options
	Door    Door
	// Store is a file: or s3: URL. Its keys come from the environment.
	Store string
	// Poll is how often the store is asked for commits made elsewhere.
	Poll time.Duration

	CacheDir  string
	CacheSize int64

	// Collect runs at every CollectInterval, if its Keep is set.
	Collect         remote.CollectRequest
	CollectInterval time.Duration
}

// Run serves until ctx ends, and then stops gracefully.
func Run(ctx context.Context, config Config) error {
	log := config.Options.Logger
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	config.Options.Registry = registry

	listener, err := config.Door.Listen()
	if err != nil {
		return err
	}
	defer listener.Close()

	var store objstore.Store
	dialer := dial.Dialer{
		Server: server.Options{Poll: config.Poll, Logger: log},
		WrapStore: func(opened objstore.Store) objstore.Store {
			store = opened
			return ownStore{storemetrics.New(registry).Wrap(opened)}
		},
	}
	if config.CacheSize > 0 && config.Options.Role != Metastore {
		cache, err := claimCache(config.CacheDir)
		if err != nil {
			return fmt.Errorf("the cache: %w; choose another place with --cache-dir", err)
		}
		defer cache.Close()
		dialer.Server.CacheDir = cache.Name()
		dialer.Server.CacheSize = config.CacheSize
	}
	creds, err := dial.Credentials(config.Store, "")
	if err != nil {
		return err
	}
	backend, err := dialer.Open(config.Store, creds)
	if err != nil {
		return err
	}
	defer backend.Close()

	// An outage may pass, but a missing bucket or wrong keys will not.
	switch _, err := store.Get(ctx, "store"); {
	case errors.Is(err, graft.ErrUnavailable):
		log.Warn("the store is away", "error", err)
	case err != nil && !errors.Is(err, objstore.ErrNoObject) && ctx.Err() == nil:
		return err
	}

	s := New(backend, config.Options)
	var background sync.WaitGroup
	defer background.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if config.Collect.Keep != nil {
		background.Go(func() { s.keep(ctx, config.Collect, config.CollectInterval) })
	}
	log.Info("listening", "address", listener.Addr().String(), "store", config.Store, "role", s.opts.Role,
		"tls", config.Door.CertFile != "", "tokens", len(s.opts.Keys) > 0)
	return s.Serve(ctx, listener)
}

// claimCache returns the first folder in dir that no other server is using,
// locked until it is closed. A restarted server so finds a warm cache, and two
// on one machine never evict each other's files.
func claimCache(dir string) (*os.File, error) {
	for n := 0; ; n++ {
		path := filepath.Join(dir, strconv.Itoa(n))
		if err := os.MkdirAll(path, 0o700); err != nil {
			return nil, err
		}
		folder, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		if err = syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
			return folder, nil
		}
		_ = folder.Close()
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, err
		}
	}
}
