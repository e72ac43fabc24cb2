package sqlite

import (
	"encoding/binary"
	"fmt"
	"io"

	"graft"
)

const firstTrunkAt = 32

// FreeLeaves calls found with the number of each leaf page of the free list. SQLite
// ignores the content of those pages.
func FreeLeaves(db io.ReaderAt, h Header, found func(page uint32)) error {
	trunk := make([]byte, h.PageSize())
	seen := map[uint32]bool{}
	for next := h.Number(firstTrunkAt); next != 0; next = binary.BigEndian.Uint32(trunk) {
		ok, err := readFull(db, trunk, int64(next-1)*h.PageSize())
		if err != nil {
			return err
		}
		count := int64(binary.BigEndian.Uint32(trunk[4:]))
		if !ok || seen[next] || 8+4*count > h.PageSize() {
			return fmt.Errorf("%w: page %d of the free list", graft.ErrDamaged, next)
		}
		seen[next] = true
		for i := range count {
			found(binary.BigEndian.Uint32(trunk[8+4*i:]))
		}
	}
	return nil
}
