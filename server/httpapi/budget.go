package httpapi

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"

	"graft"
	"graft/internal/transport"
)

// A tokenID tells tokens apart. Where none is needed, all calls have the same.
type tokenID [sha256.Size]byte

// A budget is an amount, of calls or of bytes, that tokens share.
//
// A token that is alone may hold the whole limit, as it may be a whole fleet's.
// What other tokens hold counts against it by two thirds. So one token always
// leaves a third of the limit to the next, and all together hold at most one
// and a half times the limit.
type budget struct {
	of    string // what is counted, for errors
	limit int64

	mu    sync.Mutex // guards the fields below
	held  map[tokenID]int64
	total int64
	// freed is closed at the next give. It is nil while nobody waits.
	freed chan struct{}
}

func newBudget(of string, limit int64) *budget {
	return &budget{of: of, limit: limit, held: map[tokenID]int64{}}
}

// take refuses at once what is past the token's share.
func (b *budget) take(id tokenID, n int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.takeLocked(id, n) {
		return fmt.Errorf("%w: the server is %w: too many %s in flight", graft.ErrUnavailable, transport.ErrBusy, b.of)
	}
	return nil
}

// await takes n as soon as the token's share has room for it.
func (b *budget) await(ctx context.Context, id tokenID, n int64) error {
	for {
		b.mu.Lock()
		if b.takeLocked(id, n) {
			b.mu.Unlock()
			return nil
		}
		if b.freed == nil {
			b.freed = make(chan struct{})
		}
		freed := b.freed
		b.mu.Unlock()
		select {
		case <-freed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (b *budget) takeLocked(id tokenID, n int64) bool {
	if n == 0 {
		return true
	}
	own := b.held[id]
	if others := b.total - own; own+n+others*2/3 > b.limit {
		return false
	}
	b.held[id] += n
	b.total += n
	return true
}

func (b *budget) give(id tokenID, n int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total -= n
	b.held[id] -= n
	if b.held[id] == 0 {
		delete(b.held, id)
	}
	if b.freed != nil {
		close(b.freed)
		b.freed = nil
	}
}
