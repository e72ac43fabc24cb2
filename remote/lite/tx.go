package lite

import (
	"fmt"
	"maps"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// A Tx is a set of changes on top of one commit, held in memory until [Tx.Commit]. Its
// reads see its own writes. It is not safe for concurrent use.
type Tx struct {
	client *Client
	base   *Reader
	length int64
	// minLength is the shortest that the volume has been during the transaction. Bytes
	// from there on never come from base. If a truncation ended inside a page, that page
	// is in written.
	minLength int64
	written   map[pageset.Index][]byte // whole pages, with zeros beyond length

	// The first call of Commit sets id. After that, the transaction cannot change.
	id     graft.CommitID
	writer remote.ClientID
	// Once the outcome is known, exactly one of these is set.
	committed *graft.Snapshot
	conflict  *ConflictError
}

// Base returns the commit that the transaction began on.
func (tx *Tx) Base() graft.Snapshot { return tx.base.Snapshot() }

// Size returns the volume's length in bytes, with the transaction's changes.
func (tx *Tx) Size() int64 { return tx.length }

// ReadAt implements [io.ReaderAt], as [Reader.ReadAt] does.
func (tx *Tx) ReadAt(p []byte, offset int64) (int, error) {
	return readWithin(p, offset, tx.length, tx.fill)
}

func (tx *Tx) fill(p []byte, offset int64) error {
	n := max(0, min(int64(len(p)), tx.minLength-offset))
	if n > 0 {
		if err := tx.base.fillExcept(p[:n], offset, tx.written); err != nil {
			return err
		}
	}
	p = p[n:]
	offset += n
	if len(p) == 0 {
		return nil
	}
	clear(p)
	for i := uint64(pageset.At(offset)); i < pageset.Count(offset+int64(len(p))); i++ {
		copyPageInto(p, offset, remote.Page{Index: pageset.Index(i), Data: tx.written[pageset.Index(i)]})
	}
	return nil
}

// WriteAt implements [io.WriterAt]. It writes all of p or nothing. A write beyond the
// end creates a hole. A write to a part of a page first reads that page.
func (tx *Tx) WriteAt(p []byte, offset int64) (int, error) {
	if err := tx.checkChange(offset, int64(len(p))); err != nil || len(p) == 0 {
		return 0, err
	}
	end := offset + int64(len(p))
	for _, edge := range []int64{offset, end} {
		if err := tx.loadPartialPage(edge); err != nil {
			return 0, err
		}
	}
	for at := offset; at < end; {
		index := pageset.At(at)
		if tx.written[index] == nil {
			tx.written[index] = make([]byte, graft.PageSize)
		}
		at += int64(copy(tx.written[index][at-index.Offset():], p[at-offset:]))
	}
	tx.length = max(tx.length, end)
	return len(p), nil
}

// Truncate sets the volume's length. If the volume grows, the new bytes read as zeros.
func (tx *Tx) Truncate(length int64) error {
	if err := tx.checkChange(length, 0); err != nil {
		return err
	}
	if length < tx.length {
		if err := tx.loadPartialPage(length); err != nil {
			return err
		}
		maps.DeleteFunc(tx.written, func(index pageset.Index, _ []byte) bool { return index.Offset() >= length })
		if page := tx.written[pageset.At(length)]; page != nil {
			clear(page[length%graft.PageSize:])
		}
		tx.minLength = min(tx.minLength, length)
	}
	tx.length = length
	return nil
}

// loadPartialPage copies the page that holds offset into written, so that a part of it
// can be changed. It does nothing if offset is on a page boundary.
func (tx *Tx) loadPartialPage(offset int64) error {
	index := pageset.At(offset)
	if offset%graft.PageSize == 0 || tx.written[index] != nil {
		return nil
	}
	page := make([]byte, graft.PageSize)
	if err := tx.fill(page, index.Offset()); err != nil {
		return err
	}
	tx.written[index] = page
	return nil
}

func (tx *Tx) checkChange(offset, size int64) error {
	switch {
	case !tx.id.IsZero():
		return fmt.Errorf("%w: a transaction cannot change after Commit", graft.ErrInvalid)
	case offset < 0:
		return fmt.Errorf("%w: offset or length %d", graft.ErrInvalid, offset)
	case offset > graft.MaxLength-size:
		return fmt.Errorf("%w: a volume has at most 16 TiB", graft.ErrTooLarge)
	}
	return nil
}
