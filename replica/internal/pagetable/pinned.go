package replica

import (
	"maps"
	"slices"
)

// A pageMap locates pages that are no part of the newest commit: those of a
// transaction, a view or a pull that waits. It keeps their files from being
// deleted until it is reset.
type pageMap struct {
	files  *fileSet
	chunks map[chunkID]runs
	pages  int64
}

func (m *pageMap) find(page uint32) (run, bool) { return m.chunks[page/chunkPages].find(page) }

func (m *pageMap) put(r run) {
	if m.chunks == nil {
		m.chunks = map[chunkID]runs{}
	}
	m.files.get(r.at.File).held += int(r.count)
	m.pages += int64(r.count)
	m.chunks[r.chunk()] = m.chunks[r.chunk()].put(r, m.release)
}

func (m *pageMap) release(r run) {
	m.files.get(r.at.File).held -= int(r.count)
	m.pages -= int64(r.count)
}

// cut forgets the pages from first up to end.
func (m *pageMap) cut(first, end uint64) {
	cutChunk := func(id chunkID) {
		if rs := m.chunks[id].cut(first, end, m.release); len(rs) > 0 {
			m.chunks[id] = rs
		} else {
			delete(m.chunks, id)
		}
	}
	if (end-first)/chunkPages > uint64(len(m.chunks)) {
		for id := range m.chunks {
			cutChunk(id)
		}
		return
	}
	for id := first / chunkPages; id*chunkPages < end; id++ {
		cutChunk(chunkID(id))
	}
}

func (m *pageMap) reset() {
	for _, rs := range m.chunks {
		for _, r := range rs {
			m.release(r)
		}
	}
	m.chunks = nil
}

func (m *pageMap) encode() []byte {
	var b []byte
	for _, id := range slices.Sorted(maps.Keys(m.chunks)) {
		b = m.chunks[id].appendTo(b)
	}
	return b
}
