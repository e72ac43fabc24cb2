package bucket

import (
	"context"
	"fmt"

	"graft"
	"graft/internal/objstore"
	"graft/server/internal/format"
)

// Numbers in keys are written so that the highest sorts first. The newest claim,
// commit, floor or root is therefore the first key of a short listing.

// KeysToList is how many keys are listed to find the first. If a prefix has fewer,
// the listing is complete, and objstore has checked the order of all its keys.
const KeysToList = 8

// FirstKey returns the key that is listed first under prefix, or "". If the listing
// is not complete, the result is right only if the store sorts its keys.
func (b *Bucket) FirstKey(ctx context.Context, prefix string) (key string, complete bool, err error) {
	count := 0
	for object, err := range b.store.List(ctx, prefix, KeysToList) {
		if err != nil {
			return "", false, err
		}
		if count == 0 {
			key = object.Key
		}
		count++
	}
	return key, count < KeysToList, nil
}

// A FirstListed is the number in the key that is listed first under a prefix.
type FirstListed struct {
	// Number is 0 if the prefix has no key.
	Number   uint64
	prefix   string
	complete bool // as FirstKey reports it
}

// ListFirst returns the number that is listed first under prefix. CheckHighest
// confirms that it is the highest.
func (b *Bucket) ListFirst(ctx context.Context, prefix string) (FirstListed, error) {
	key, complete, err := b.FirstKey(ctx, prefix)
	first := FirstListed{prefix: prefix, complete: complete}
	if key != "" {
		first.Number, err = format.ParseNumber(key, prefix)
	}
	return first, err
}

// CheckHighest fails with objstore.ErrUnsorted if a higher number existed when
// first was listed. It works for claims, commits and floors, whose numbers are
// consecutive.
func (b *Bucket) CheckHighest(ctx context.Context, first FirstListed) error {
	if first.complete {
		return nil
	}
	next := format.NumberKey(first.prefix, first.Number+1)
	if exists, err := b.Exists(ctx, next); !exists {
		return err
	}
	// The next number may have been written since the listing.
	again, err := b.ListFirst(ctx, first.prefix)
	if err == nil && again.Number <= first.Number {
		return fmt.Errorf("%w: this one does not list %s first", objstore.ErrUnsorted, next)
	}
	return err
}

// Highest returns the number of the newest claim, commit or floor under prefix, or 0.
func (b *Bucket) Highest(ctx context.Context, prefix string) (uint64, error) {
	first, err := b.ListFirst(ctx, prefix)
	if err != nil {
		return 0, err
	}
	return first.Number, b.CheckHighest(ctx, first)
}

// newestCommitAttempts limits how often NewestCommit lists the log.
const newestCommitAttempts = 8

// NewestCommit returns the last entry of a volume's log, without reading an index.
// Garbage collection never deletes the last entry, so if the listed one is missing,
// the log has grown and is listed again.
func (b *Bucket) NewestCommit(ctx context.Context, id graft.VolumeID) (*format.Commit, error) {
	for attempt := 1; ; attempt++ {
		lsn, err := b.Highest(ctx, format.LogPrefix(id))
		if err != nil || lsn == 0 {
			return &format.Commit{Entry: format.EmptyEntry(id)}, err
		}
		c, err := b.ReadCommit(ctx, id, graft.LSN(lsn))
		if !IsMissing(err) || attempt == newestCommitAttempts {
			return c, err
		}
	}
}

// NewestRoot returns the newest root under a floor; its LSN is 0 if there is none.
// The listing's order needs no check, because an older root is also correct: the
// reader only has more commits to read after it.
func (b *Bucket) NewestRoot(ctx context.Context, id graft.VolumeID, floor uint64) (format.RootRef, error) {
	first, err := b.ListFirst(ctx, format.RootsPrefix(id, floor))
	return format.RootRef{Volume: id, Floor: floor, LSN: graft.LSN(first.Number)}, err
}

// EachRoot calls visit for the roots under a floor, newest first, until visit
// returns false.
func (b *Bucket) EachRoot(ctx context.Context, id graft.VolumeID, floor uint64, visit func(format.RootRef) bool) error {
	for object, err := range b.List(ctx, format.RootsPrefix(id, floor)) {
		if err != nil {
			return err
		}
		ref, err := format.ParseRootKey(id, object.Key)
		if err != nil || !visit(ref) {
			return err
		}
	}
	return nil
}
