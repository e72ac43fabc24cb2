package simdisk

import (
	"maps"
	"slices"
	"time"
)

const (
	blockSize  = 4096
	sectorSize = 512
)

// A block never changes, so copies of a disk share them. Nil is zeros.
type block = *[blockSize]byte

// A fileContent is the bytes of a file.
type fileContent struct {
	blocks []block
	size   int64
}

func (e fileContent) clone() fileContent { return fileContent{slices.Clone(e.blocks), e.size} }

// at returns a copy of a block.
func (e fileContent) at(i int) block {
	b := new([blockSize]byte)
	if i < len(e.blocks) && e.blocks[i] != nil {
		*b = *e.blocks[i]
	}
	return b
}

func (e *fileContent) set(i int, b block) {
	if missing := i + 1 - len(e.blocks); missing > 0 {
		e.blocks = append(e.blocks, make([]block, missing)...)
	}
	e.blocks[i] = b
}

// A node is a file, or a directory if it has names. Each has one state in the
// kernel's memory and one on the disk.
type node struct {
	names, syncedNames map[string]*node

	data, synced fileContent
	dirty        map[int]bool // the blocks that the next sync writes
	modified     time.Time
}

func newDir() *node { return &node{names: map[string]*node{}, syncedNames: map[string]*node{}} }

func (n *node) used() int64 {
	size := n.data.size
	for _, child := range n.names {
		size += child.used()
	}
	return size
}

func (n *node) write(p []byte, offset int64) {
	if n.dirty == nil {
		n.dirty = map[int]bool{}
	}
	for len(p) > 0 {
		i := int(offset / blockSize)
		b := n.data.at(i)
		done := copy(b[offset%blockSize:], p)
		n.data.set(i, b)
		n.dirty[i] = true
		p = p[done:]
		offset += int64(done)
		n.data.size = max(n.data.size, offset)
	}
	n.modified = time.Now()
}

func (n *node) read(p []byte, offset int64) int {
	p = p[:max(0, min(int64(len(p)), n.data.size-offset))]
	for rest := p; len(rest) > 0; {
		part := rest[:min(int64(len(rest)), blockSize-offset%blockSize)]
		if i := int(offset / blockSize); i < len(n.data.blocks) && n.data.blocks[i] != nil {
			copy(part, n.data.blocks[i][offset%blockSize:])
		} else {
			clear(part)
		}
		rest = rest[len(part):]
		offset += int64(len(part))
	}
	return len(p)
}

func (n *node) sync() {
	n.syncedNames = maps.Clone(n.names)
	for i := range n.dirty {
		n.synced.set(i, n.data.blocks[i])
	}
	n.synced.size = n.data.size
	n.dirty = nil
}

// afterKill keeps both states. It drops from memory the blocks that a failed sync
// has lost, as the kernel does when a starting replica asks it to drop its cache.
func (n *node) afterKill() *node {
	c := &node{
		names: maps.Clone(n.names), syncedNames: maps.Clone(n.syncedNames),
		data: n.synced.clone(), synced: n.synced.clone(), dirty: maps.Clone(n.dirty), modified: n.modified,
	}
	for i := range n.dirty {
		c.data.set(i, n.data.blocks[i])
	}
	c.data.size = n.data.size
	return c
}

// afterPowerCut keeps everything that was synced, and each unsynced part for
// which survives returns true.
func (n *node) afterPowerCut(survives func() bool) *node {
	c := &node{data: n.synced.clone(), modified: n.modified}
	if n.names != nil {
		c.names = n.namesAfterPowerCut(survives)
		c.syncedNames = maps.Clone(c.names)
		return c
	}
	if survives() {
		c.data.size = n.data.size
	}
	for _, i := range slices.Sorted(maps.Keys(n.dirty)) {
		b := c.data.at(i)
		whole := survives()
		for s := 0; s < blockSize; s += sectorSize {
			if whole || survives() {
				copy(b[s:s+sectorSize], n.data.blocks[i][s:])
			}
		}
		clear(b[max(0, min(blockSize, c.data.size-int64(i)*blockSize)):])
		c.data.set(i, b)
	}
	c.synced = c.data.clone()
	return c
}

// namesAfterPowerCut decides once for each child, so that a rename is atomic.
func (n *node) namesAfterPowerCut(survives func() bool) map[string]*node {
	names := map[string]*node{}
	decided := map[*node]bool{}
	for _, state := range []struct {
		names map[string]*node
		isNew bool
	}{{n.syncedNames, false}, {n.names, true}} {
		for _, name := range slices.Sorted(maps.Keys(state.names)) {
			child := state.names[name]
			if _, ok := decided[child]; !ok {
				decided[child] = survives()
			}
			if decided[child] == state.isNew {
				names[name] = child
			}
		}
	}
	return names
}

// mapTree returns a copy of the tree in which each node is replaced by change(node).
func (n *node) mapTree(change func(*node) *node, done map[*node]*node) *node {
	if done[n] == nil {
		c := change(n)
		done[n] = c
		for _, names := range []map[string]*node{c.names, c.syncedNames} {
			for _, name := range slices.Sorted(maps.Keys(names)) {
				names[name] = names[name].mapTree(change, done)
			}
		}
	}
	return done[n]
}
