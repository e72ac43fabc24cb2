package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/format"
)

// A collection with a safe grace deletes an object no sooner than an hour after
// it marked it. So an object that was known to bear no mark in the last ten
// minutes may be named, by a write that takes no more than ten minutes either;
// and a mark that cannot be 50 minutes old yet may still be taken back.
const (
	nameableFor  = 10 * time.Minute
	renewAfter   = 30 * time.Minute
	renewableFor = 50 * time.Minute
)

// A lease keeps new segments and parts, which nothing references yet, from
// being collected.
type lease struct {
	*Server

	mu sync.Mutex // guards unmarked
	// unmarked says, by key, when each object was last known to bear no mark.
	unmarked map[string]time.Time
}

func (s *Server) newLease() *lease { return &lease{Server: s, unmarked: map[string]time.Time{}} }

func (l *lease) add(key string, unmarked time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unmarked[key] = unmarked
}

func (l *lease) since(key string) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unmarked[key]
}

// keep renews the lease in the background, for work of any length, until stop
// is called.
func (l *lease) keep(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var renewer sync.WaitGroup
	renewer.Go(func() {
		ticker := time.NewTicker(time.Minute)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				_ = l.renew(ctx, renewAfter) // what cannot be made good by the end fails there
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		cancel()
		renewer.Wait()
	}
}

// renew renews the objects that have reached an age.
func (l *lease) renew(ctx context.Context, age time.Duration) error {
	return l.each(ctx, func(a time.Duration) bool { return a >= age })
}

// confirm comes right before the objects are named. It makes sure that they are
// all there, and will stay.
func (l *lease) confirm(ctx context.Context) error {
	return l.each(ctx, func(time.Duration) bool { return true })
}

func (l *lease) each(ctx context.Context, wanted func(age time.Duration) bool) error {
	var keys []string
	now := l.now()
	l.mu.Lock()
	for key, unmarked := range l.unmarked {
		if wanted(now.Sub(unmarked)) {
			keys = append(keys, key)
		}
	}
	l.mu.Unlock()
	return inParallel(ctx, len(keys), parallelRequests, func(ctx context.Context, i int) error { return l.check(ctx, keys[i]) })
}

func (l *lease) check(ctx context.Context, key string) error {
	now, since := l.now(), l.since(key)
	var doomed bool
	var err error
	switch age := now.Sub(since); {
	case age >= renewableFor:
		// A collection may be acting on its mark. It deletes the mark last.
		doomed, err = l.exists(ctx, format.MarkKey(key))
		since = now
	case age >= nameableFor/2:
		err = l.store.Delete(ctx, format.MarkKey(key))
		since = now
	}
	var there bool
	if err == nil && !doomed {
		there, err = l.exists(ctx, key)
	}
	if err != nil {
		return err
	}
	if !there {
		return fmt.Errorf("%w: %s was not committed in time, and %w", graft.ErrUnavailable, key, remote.ErrUploadAgain)
	}
	l.add(key, since)
	return nil
}

// publish creates an object that names segments or parts, and gives up once
// what was learnt of those has grown too old.
func (s *Server) publish(ctx context.Context, key string, data []byte) error {
	limited, cancel := context.WithTimeout(ctx, nameableFor)
	defer cancel()
	err := s.store.Create(limited, key, data)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return fmt.Errorf("%w: writing %s took too long", graft.ErrUnavailable, key)
	}
	return err
}
