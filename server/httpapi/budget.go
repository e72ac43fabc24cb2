package httpapi

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"

	"graft"
	"graft/internal/transport"
)

// A tokenID is the hash of a token. If calls need no token, all have the zero tokenID.
type tokenID [sha256.Size]byte

// A budget is an amount, of calls or of bytes, that tokens share.
//
// A token may hold the whole limit while it is alone, because a whole fleet of clients
// may share it. Two thirds of what other tokens hold count against it. So a token that
// takes all it can still lets the next take a third of the limit, and all tokens
// together hold at most one and a half times the limit.
type budget struct {
	name  string // what is counted, for error messages
	limit int64

	mu    sync.Mutex // guards the fields below
	held  map[tokenID]int64
	total int64
	// freed is closed at the next give. It is nil while nobody waits.
	freed chan struct{}
}

func newBudget(name string, limit int64) *budget {
	return &budget{name: name, limit: limit, held: map[tokenID]int64{}}
}

// take takes n, or fails at once if that would exceed the token's share.
func (b *budget) take(id tokenID, n int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.takeLocked(id, n) {
		return fmt.Errorf("%w: the server is %w: too many %s in flight", graft.ErrUnavailable, transport.ErrBusy, b.name)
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
