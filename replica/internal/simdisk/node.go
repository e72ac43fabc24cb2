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

// An extent is the content of a file.
type extent struct {
	blocks []block
	size   int64
}

func (e extent) clone() extent { return extent{slices.Clone(e.blocks), e.size} }

// at returns a copy of a block.
func (e extent) at(i int) block {
	b := new([blockSize]byte)
	if i < len(e.blocks) && e.blocks[i] != nil {
		*b = *e.blocks[i]
	}
	return b
}

func (e *extent) set(i int, b block) {
	if missing := i + 1 - len(e.blocks); missing > 0 {
		e.blocks = append(e.blocks, make([]block, missing)...)
	}
	e.blocks[i] = b
}

// A node is a file, or a directory if it has names. Each has one state in the
// kernel's memory and one on the platter.
type node struct {
	names, syncedNames map[string]*node

	data, synced extent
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
		p, offset, n.dirty[i] = p[done:], offset+int64(done), true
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
		rest, offset = rest[len(part):], offset+int64(len(part))
	}
	return len(p)
}

func (n *node) sync() {
	n.syncedNames = maps.Clone(n.names)
	for i := range n.dirty {
		n.synced.set(i, n.data.blocks[i])
	}
	n.synced.size, n.dirty = n.data.size, nil
}

// copy keeps both states. Blocks that a failed sync lost are dropped from
// memory, as a replica asks the kernel to do when it starts.
func (n *node) copy() *node {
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

// cut keeps what is on the platter, and of the rest what survives picks.
func (n *node) cut(survives func() bool) *node {
	c := &node{data: n.synced.clone(), modified: n.modified}
	if n.names != nil {
		c.names = n.cutNames(survives)
		c.syncedNames = maps.Clone(c.names)
		return c
	}
	if survives() {
		c.data.size = n.data.size
	}
	for _, i := range slices.Sorted(maps.Keys(n.dirty)) {
		b, whole := c.data.at(i), survives()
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

// cutNames decides for each child apart, so that a rename is done or undone whole.
func (n *node) cutNames(survives func() bool) map[string]*node {
	names, decided := map[string]*node{}, map[*node]bool{}
	for _, state := range []struct {
		names map[string]*node
		fresh bool
	}{{n.syncedNames, false}, {n.names, true}} {
		for _, name := range slices.Sorted(maps.Keys(state.names)) {
			child := state.names[name]
			if _, ok := decided[child]; !ok {
				decided[child] = survives()
			}
			if decided[child] == state.fresh {
				names[name] = child
			}
		}
	}
	return names
}

// mapTree returns the tree with each node replaced by what change makes of it.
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
