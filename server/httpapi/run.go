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
	"graft/server"
	"graft/server/internal/format"
)

// A Config has all the settings of a server process.
type Config struct {
	// Options must have a Logger. Run sets its Registry.
	Options Options
	Listen  ListenConfig
	// Store is a file: or s3: URL.
	Store string
	// OpenStore returns a server on the store at that URL. The server must reach the
	// store through wrap's result.
	OpenStore func(url string, opts server.Options, wrap func(objstore.Store) objstore.Store) (remote.Remote, error)
	// Poll is how often the store is asked for commits that other servers made.
	Poll time.Duration

	CacheDir  string
	CacheSize int64

	// If Collect.Keep is set, garbage collection runs in the background, with a pause
	// of CollectInterval between runs.
	Collect         remote.CollectRequest
	CollectInterval time.Duration
}

// Run serves until ctx ends, and then stops gracefully.
func Run(ctx context.Context, config Config) error {
	log := config.Options.Logger
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	config.Options.Registry = registry

	listener, err := config.Listen.Listen()
	if err != nil {
		return err
	}
	defer listener.Close()

	serverOpts := server.Options{Poll: config.Poll, Logger: log}
	if config.CacheSize > 0 && config.Options.Role != Metastore {
		cache, err := lockCacheDir(config.CacheDir)
		if err != nil {
			return fmt.Errorf("the cache: %w; choose another place with --cache-dir", err)
		}
		defer cache.Close()
		serverOpts.CacheDir = cache.Name()
		serverOpts.CacheSize = config.CacheSize
	}
	var store objstore.Store
	backend, err := config.OpenStore(config.Store, serverOpts, func(opened objstore.Store) objstore.Store {
		store = opened
		return outageStore{storemetrics.New(registry).Wrap(opened)}
	})
	if err != nil {
		return err
	}
	defer backend.Close()

	// Refuse to start with a missing bucket or wrong keys. An outage may end by itself.
	switch _, err := store.Get(ctx, format.StoreKey); {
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
		background.Go(func() { s.collectPeriodically(ctx, config.Collect, config.CollectInterval) })
	}
	log.Info("listening", "address", listener.Addr().String(), "store", config.Store, "role", s.opts.Role,
		"tls", config.Listen.CertFile != "", "tokens", len(s.opts.Keys) > 0)
	return s.Serve(ctx, listener)
}

// lockCacheDir opens and locks the first numbered folder in dir that no other server is
// using. Closing the file releases the lock. This way a restarted server finds its old
// cache, and two servers on one machine never evict each other's files.
func lockCacheDir(dir string) (*os.File, error) {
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
