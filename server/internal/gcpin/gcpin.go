// Package gcpin protects new segments and parts from garbage collection until a
// commit or a root references them.
//
// Garbage collection writes a mark for each unreferenced object. With a safe grace
// period, it deletes the object no sooner than an hour after that. A pin has no
// object of its own in the store: it works by deleting marks in time.
package gcpin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/bucket"
	"graft/server/internal/format"
	"graft/server/internal/parallel"
)

// An object's age is the time since it was last known to have no mark.
const (
	// An object may be referenced up to this age, by a write that also takes no
	// longer than this.
	referenceWithin = 10 * time.Minute
	// Right before an object is referenced, it is renewed from this age on.
	renewBeforeUseAfter = referenceWithin / 2
	// In the background, an object is renewed from this age on.
	renewAfter = 30 * time.Minute
	// Up to this age, a mark is too young for garbage collection to act on, so
	// deleting the mark saves the object.
	renewableFor = 50 * time.Minute
)

// A Pin is the set of new objects of one upload, commit or index.
type Pin struct {
	bucket *bucket.Bucket

	mu sync.Mutex // guards unmarkedAt
	// unmarkedAt has, by key, when each object was last known to have no mark.
	unmarkedAt map[string]time.Time
}

// New returns a pin with no objects.
func New(b *bucket.Bucket) *Pin { return &Pin{bucket: b, unmarkedAt: map[string]time.Time{}} }

// Add pins an object that had no mark at the given time. For a new object, that is
// when its write began.
func (p *Pin) Add(key string, unmarkedAt time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unmarkedAt[key] = unmarkedAt
}

// UnmarkedAt returns when a pinned object was last known to have no mark.
func (p *Pin) UnmarkedAt(key string) time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.unmarkedAt[key]
}

// RenewInBackground keeps the objects pinned for any length of time, until stop is
// called.
func (p *Pin) RenewInBackground(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var renewer sync.WaitGroup
	renewer.Go(func() {
		ticker := time.NewTicker(time.Minute)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				// A failure that lasts is reported by Renew or Confirm.
				_ = p.checkEach(ctx, func(age time.Duration) bool { return age >= renewAfter })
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

// Renew renews the objects that are more than a few minutes old. An upload calls it
// before it hands its segments to the client.
func (p *Pin) Renew(ctx context.Context) error {
	return p.checkEach(ctx, func(age time.Duration) bool { return age >= renewBeforeUseAfter })
}

// Confirm must be called right before Publish. It checks that all the objects exist
// and will not be deleted, and otherwise fails with remote.ErrUploadAgain.
func (p *Pin) Confirm(ctx context.Context) error {
	return p.checkEach(ctx, func(time.Duration) bool { return true })
}

// Publish creates the commit or root that references the objects. It gives up when
// the result of Confirm has become too old to rely on.
func (p *Pin) Publish(ctx context.Context, key string, data []byte) error {
	limited, cancel := context.WithTimeout(ctx, referenceWithin)
	defer cancel()
	err := p.bucket.Create(limited, key, data)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return fmt.Errorf("%w: writing %s took too long", graft.ErrUnavailable, key)
	}
	return err
}

func (p *Pin) checkEach(ctx context.Context, isDue func(age time.Duration) bool) error {
	var keys []string
	now := p.bucket.Now()
	p.mu.Lock()
	for key, unmarkedAt := range p.unmarkedAt {
		if isDue(now.Sub(unmarkedAt)) {
			keys = append(keys, key)
		}
	}
	p.mu.Unlock()
	return parallel.ForEach(ctx, len(keys), bucket.ParallelRequests, func(ctx context.Context, i int) error {
		return p.check(ctx, keys[i])
	})
}

// check renews an object if its age calls for that, and checks that it exists.
func (p *Pin) check(ctx context.Context, key string) error {
	now := p.bucket.Now()
	unmarkedAt := p.UnmarkedAt(key)
	var mayBeDeleted bool
	var err error
	switch age := now.Sub(unmarkedAt); {
	case age >= renewableFor:
		// If there is a mark, garbage collection may be deleting the object now. It
		// deletes the mark after the object, so the mark must be checked first.
		mayBeDeleted, err = p.bucket.Exists(ctx, format.MarkKey(key))
		unmarkedAt = now
	case age >= renewBeforeUseAfter:
		err = p.bucket.Delete(ctx, format.MarkKey(key))
		unmarkedAt = now
	}
	var exists bool
	if err == nil && !mayBeDeleted {
		exists, err = p.bucket.Exists(ctx, key)
	}
	if err != nil {
		return err
	}
	if !exists {
		return fmt.Errorf("%w: %s was not committed in time, and %w", graft.ErrUnavailable, key, remote.ErrUploadAgain)
	}
	p.Add(key, unmarkedAt)
	return nil
}
